#!/bin/bash
# Sourced by tests/run.sh and .ci/run: runs checks, counts them, and prints the last line.
passed=0 failed=0 skipped=0

add_up() {
  passed=$((passed + $1)) failed=$((failed + $2)) skipped=$((skipped + ${3:-0}))
}

# usage: check NAME COMMAND...   Counts as one test.
check() {
  echo "== $1 (at ${SECONDS}s)"
  "${@:2}" && add_up 1 0 && return
  echo "FAILED: $1"
  add_up 0 1
  return 1
}

# usage: suite NAME COMMAND...   Counts the tests in the JUnit file that it writes to $report.
report=$PWD/build/report.xml
suite() {
  echo "== $1 (at ${SECONDS}s)"
  rm -f "$report"
  local status=0 all=0 bad=0 unrun=0
  "${@:2}" || status=$?
  read -r all bad unrun < <(/usr/bin/python3 -c '
import sys, xml.etree.ElementTree as xml
cases = [{child.tag for child in case} for case in xml.parse(sys.argv[1]).iter("testcase")]
bad = sum(bool(tags & {"failure", "error"}) for tags in cases)
print(len(cases), bad, sum("skipped" in tags for tags in cases))' "$report" || echo 0 0 0)
  add_up $((all - bad - unrun)) "$bad" "$unrun"
  # A crash, a sanitizer's report at exit and a suite that ran nothing all leave no failed case.
  if ((bad == 0 && (status != 0 || all == 0))); then
    echo "FAILED: $1 ended with status $status after $all tests"
    add_up 0 1
  fi
}

finish() {
  ((skipped == 0)) || echo "$skipped skipped"
  echo "$passed passed, $failed failed"
  exit $((failed != 0))
}
