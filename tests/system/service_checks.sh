#!/bin/sh
# Run by systemd in the guest of test_install.py: the installed unit's life, from start to stop.
set -ex
show() { systemctl show --value -p "$1" ringpipe; }
await() {
  for _ in $(seq 120); do "$@" && return; sleep 1; done
  return 1
}
has_restarted() { [ "$(show NRestarts)" = "$1" ] && [ "$(show ActiveState)" = active ]; }
has_recorded() { ringpipe status --json | grep -q '"sent":[1-9]'; }

ip link set lo up
cat >/etc/ringpipe/ringpipe.yaml <<CONFIG
ports: {tap: {interface: lo}, out: {write: /var/lib/ringpipe/tap.pcap}}
rules: [{name: first, from: tap, forward: out}]
metrics: {listen: "127.0.0.1:9464"}
control: {socket: /run/ringpipe/ringpipe.sock}
CONFIG
mkdir /etc/systemd/system/ringpipe.service.d
printf '[Service]\nWatchdogSec=8\n' >/etc/systemd/system/ringpipe.service.d/impatient.conf
systemctl daemon-reload

systemctl start ringpipe
ringpipe health # at once, since systemd has waited until it was ready
await has_recorded
[ "$(stat -c %u "/proc/$(show MainPID)")" != 0 ]
echo "checked: start"

sed -i s/first/second/ /etc/ringpipe/ringpipe.yaml
systemctl reload ringpipe
ringpipe status --json | grep -q '"second"'
echo 'nonsense: 1' >>/etc/ringpipe/ringpipe.yaml
if systemctl reload ringpipe; then exit 1; fi
sed -i /nonsense/d /etc/ringpipe/ringpipe.yaml
echo "checked: reload"

sleep 12
has_restarted 0
kill -STOP "$(show MainPID)"
await has_restarted 1
journalctl -u ringpipe | grep -q 'Watchdog timeout'
echo "checked: watchdog"

kill -KILL "$(show MainPID)"
await has_restarted 2
systemctl restart ringpipe
ringpipe health
[ -s /var/lib/ringpipe/tap.000001.pcap ]
echo "checked: restart"

systemctl stop ringpipe
[ "$(show Result) $(show ExecMainStatus)" = "success 0" ]
[ ! -e /run/ringpipe/ringpipe.sock ]
echo "checked: stop"
