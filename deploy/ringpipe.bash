# shellcheck shell=bash
_ringpipe() {
  local word=${COMP_WORDS[COMP_CWORD]} choices
  local daemon="--duration --summary --listen --socket --log-level --log-format"
  case ${COMP_WORDS[1]} in
    run)
      choices="--config --watch --read --interface --write $daemon --snapshot-length --file-size"
      choices+=" --rotate-seconds --file-count --filter-file --no-promiscuous-mode --buffer-size"
      choices+=" --direction --packet-buffered --no-names --anonymize"
      ;;
    demo) choices=$daemon ;;
    check) choices="--config" ;;
    explain) choices="--config --json --from" ;;
    status) choices="--socket --json" ;;
    top) choices="--socket --interval --count" ;;
    reload | extcap) choices="--socket" ;;
    capture) choices="--socket --write --at --port --count --anonymize" ;;
    flows) choices="--socket --json --top" ;;
    shunt | keep) choices="--socket --for --remove --list --json" ;;
    drain) choices="--socket --undo --wait" ;;
    recall)
      choices="--host --port --server-name --since --until --filter --write --follow --list --json"
      choices+=" --alerts --save --save-limit --socket --anonymize"
      ;;
    kubernetes)
      choices="--config --folder --node --namespace --selector --sensors --brokers --api --account"
      choices+=" --socket --listen --prepare --log-level --log-format"
      ;;
    anonymize) choices="--key-file --reverse --new-key" ;;
    health) choices="--listen" ;;
  esac
  choices+=" --help"
  if ((COMP_CWORD == 1)); then
    choices="run demo check explain status top reload capture flows shunt keep drain recall index"
    choices+=" anonymize kubernetes health extcap --help --version"
  else
    case ${COMP_WORDS[COMP_CWORD - 1]} in
      --at) choices="rx tx drop" ;;
      -Q | --direction) choices="in out inout" ;;
      --log-level) choices="debug info warning error" ;;
      --log-format) choices="text json" ;;
      -i | --interface) choices=$(ls /sys/class/net) ;;
      *) [[ $word == -* ]] || choices="" ;; # which leaves file names
    esac
  fi
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}
complete -o default -F _ringpipe ringpipe
