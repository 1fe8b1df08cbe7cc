groups:
  - name: ringpipe
    rules:
      - alert: RingpipeDown
        # Targets are known by having been ringpipe, whatever their job is called.
        expr: up == 0 and on (job, instance) (last_over_time(ringpipe_build_info[1d]) or last_over_time(ringpipe_kubernetes_api_up[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its sensors may be getting nothing."
      - alert: RingpipeAbsent
        expr: absent(ringpipe_build_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No ringpipe is being scraped at all."
      - alert: RingpipeRingFilling
        expr: ringpipe_ring_occupancy / ringpipe_ring_capacity > 0.75
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Ring {{ $labels.ring }} on {{ $labels.instance }} stays nearly full: the stage behind it is too slow."
      - alert: RingpipeLosingPackets
        # The reasons left out are drops that a rule asks for.
        expr: rate(ringpipe_dropped_packets_total{reason!~"rule|no_rule|duplicate|sampled_out|rate_limit|cutoff|reassembled|link_type|own_mirror|unparsed"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is losing packets: {{ $labels.reason }} in {{ $labels.stage }}."
      - alert: RingpipeMissingPackets
        expr: rate(ringpipe_port_missed_packets_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Port {{ $labels.port }} on {{ $labels.instance }} overflows before ringpipe reads it."
      - alert: RingpipePortDeaf
        expr: ringpipe_port_deaf == 1 or increase(ringpipe_port_reopens_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Port {{ $labels.port }} on {{ $labels.instance }} stopped reading what arrives; its log says more."
      - alert: RingpipePortDown
        expr: ringpipe_port_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            The link of port {{ $labels.port }} on {{ $labels.instance }} is down
            {{- with printf "ringpipe_port_state{instance=%q,port=%q}" $labels.instance $labels.port | query -}}
            : {{ . | first | label "cause" }}{{ end }}.
      - alert: RingpipeOutputFailing
        # Each change of a label would start the minute again.
        expr: max without (state, cause) (ringpipe_port_state{state=~"failed|probe_failed|probe_pending|stalled"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            Port {{ $labels.port }} on {{ $labels.instance }} is failing
            {{- with printf "ringpipe_port_state{instance=%q,port=%q}" $labels.instance $labels.port | query -}}
            : {{ . | first | label "cause" }}{{ end }}.
      - alert: RingpipeEveryProbeFailing
        expr: ringpipe_port_state{state="probe_overruled"}
        labels: {severity: critical}
        annotations:
          summary: "No probe of {{ $labels.port }}'s group on {{ $labels.instance }} passes, so it is sent to anyway: {{ $labels.cause }}."
      - alert: RingpipeOutputLeftDraining
        expr: max without (cause) (ringpipe_port_state{state="draining"})
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} on {{ $labels.instance }} has had no new flows for six hours; \"ringpipe drain --undo\" ends that."
      - alert: RingpipeFlowTableFull
        expr: >-
          rate(ringpipe_flows_refused_total[5m]) > 0
          or rate(ringpipe_flows_ended_total{end_reason="evicted"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room to track every flow; their packets are still forwarded."
      - alert: RingpipeLosingFlowRecords
        expr: rate(ringpipe_flow_records_total{result="lost"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is losing flow records on their way to {{ $labels.to }}."
      - alert: RingpipeRecordingShort
        # A recording that is still growing is short too, so this waits until room has run out.
        expr: ringpipe_recording_seconds < 86400 and increase(ringpipe_recording_deleted_for_room_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The recording {{ $labels.port }} on {{ $labels.instance }} has room for only {{ $value | humanizeDuration }}."
      - alert: RingpipeReloadFailed
        expr: ringpipe_config_last_reload_successful == 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration and runs the old rules; its log says why."
      - alert: RingpipeKubernetesStale
        expr: ringpipe_kubernetes_api_up * ringpipe_kubernetes_applied == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is behind the cluster's pods, sensors or rule; the log of its kubernetes container says why."
      - alert: RingpipePodNotMirrored
        expr: ringpipe_kubernetes_unmirrored_pod
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The pod {{ $labels.workload }} is selected, but cannot be mirrored: {{ $labels.reason }}."
