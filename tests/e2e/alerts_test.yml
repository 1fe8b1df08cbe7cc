# For `promtool test rules`. Each fault has a healthy twin that must stay quiet.
rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'ringpipe_ring_occupancy{ring="full"}', values: 900+0x10}
      - {series: 'ringpipe_ring_capacity{ring="full"}', values: 1024+0x10}
      - {series: 'ringpipe_ring_occupancy{ring="spike"}', values: 0+0x8 1024 1024}
      - {series: 'ringpipe_ring_capacity{ring="spike"}', values: 1024+0x10}
      - {series: 'ringpipe_dropped_packets_total{reason="ring_full"}', values: 0+0x8 1 1}
      - {series: 'ringpipe_dropped_packets_total{reason="duplicate"}', values: 0+1000x10}
      - {series: 'ringpipe_dropped_packets_total{reason="own_mirror"}', values: 0+1000x10}
      - {series: 'ringpipe_port_missed_packets_total{port="busy"}', values: 0+10x10}
      - {series: 'ringpipe_port_missed_packets_total{port="calm"}', values: 7+0x10}
      - {series: 'ringpipe_port_deaf{port="busy"}', values: 0+0x8 1 1}
      - {series: 'ringpipe_port_deaf{port="calm"}', values: 0+0x10}
      - {series: 'ringpipe_port_reopens_total{port="mended"}', values: 0+0x5 1+0x4}
      - {series: 'ringpipe_port_reopens_total{port="calm"}', values: 1+0x10}
      - {series: 'ringpipe_port_up{port="busy"}', values: 1+0x10}
      - {series: 'ringpipe_port_up{port="calm"}', values: 1+0x5 0+0x4}
      - {series: 'ringpipe_config_last_reload_successful{instance="bad"}', values: 1+0x5 0+0x4}
      - {series: 'ringpipe_config_last_reload_successful{instance="mended"}', values: 0+0x5 1+0x4}
      - {series: 'ringpipe_flows_refused_total{instance="full"}', values: 0+5x10}
      - {series: 'ringpipe_flows_ended_total{instance="flooded", end_reason="evicted"}', values: 0+5x10}
      - {series: 'ringpipe_flows_ended_total{instance="calm", end_reason="idle"}', values: 0+5x10}
      - {series: 'ringpipe_flow_records_total{instance="slow", result="lost"}', values: 0+5x10}
      - {series: 'ringpipe_flow_records_total{instance="calm", result="written"}', values: 0+5x10}
      - {series: 'ringpipe_port_state{port="calm", state="link_down", cause="no carrier"}', values: 1+0x10}
      - {series: 'ringpipe_port_state{port="dead", state="probe_failed"}', values: 1+0x10}
      - {series: 'ringpipe_port_state{port="hung", state="stalled"}', values: 1+0x10}
      - {series: 'ringpipe_port_state{port="last", state="probe_overruled"}', values: 1+0x10}
      - {series: 'ringpipe_port_state{port="resting", state="draining"}', values: 1+0x10}
      - {series: 'ringpipe_recording_seconds{port="cramped"}', values: 600+0x10}
      - {series: 'ringpipe_recording_deleted_for_room_total{port="cramped"}', values: 0+5x10}
      - {series: 'ringpipe_recording_seconds{port="young"}', values: 0+60x10}
      - {series: 'ringpipe_recording_deleted_for_room_total{port="young"}', values: 0+0x10}
      - {series: 'ringpipe_port_state{port="crashing", state="probe_failed", cause="refused"}', values: 1 stale 1 stale 1 stale 1 stale 1 stale 1}
      - {series: 'ringpipe_port_state{port="crashing", state="probe_failed", cause="503"}', values: stale 1 stale 1 stale 1 stale 1 stale 1 stale}
      - {series: 'up{job="broker", instance="dead"}', values: 1 1 0+0x8}
      - {series: 'ringpipe_build_info{job="broker", instance="dead"}', values: 1 1 stale}
      - {series: 'up{job="other", instance="stranger"}', values: 0+0x10}
      - {series: 'ringpipe_kubernetes_api_up{instance="cut-off"}', values: 0+0x10}
      - {series: 'ringpipe_kubernetes_applied{instance="cut-off"}', values: 1+0x10}
      - {series: 'ringpipe_kubernetes_api_up{instance="blip"}', values: 1+0x7 0+0x2}
      - {series: 'ringpipe_kubernetes_applied{instance="blip"}', values: 1+0x10}
      - {series: 'ringpipe_kubernetes_unmirrored_pod{instance="node", reason="no_veth"}', values: 1+0x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: RingpipePortDown
        exp_alerts:
          - exp_labels: {port: calm, severity: critical}
            exp_annotations: {summary: "The link of port calm on  is down: no carrier."}
    promql_expr_test:
      - expr: count by (alertname, ring, reason, port, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="RingpipeDown", instance="dead"}', value: 1}
          - {labels: '{alertname="RingpipeAbsent"}', value: 1}
          - {labels: '{alertname="RingpipeKubernetesStale", instance="cut-off"}', value: 1}
          - {labels: '{alertname="RingpipePodNotMirrored", instance="node", reason="no_veth"}', value: 1}
          - {labels: '{alertname="RingpipeOutputFailing", port="crashing"}', value: 1}
          - {labels: '{alertname="RingpipeRingFilling", ring="full"}', value: 1}
          - {labels: '{alertname="RingpipeLosingPackets", reason="ring_full"}', value: 1}
          - {labels: '{alertname="RingpipeOutputFailing", port="dead"}', value: 1}
          - {labels: '{alertname="RingpipeOutputFailing", port="hung"}', value: 1}
          - {labels: '{alertname="RingpipeEveryProbeFailing", port="last"}', value: 1}
          - {labels: '{alertname="RingpipeMissingPackets", port="busy"}', value: 1}
          - {labels: '{alertname="RingpipePortDeaf", port="busy"}', value: 1}
          - {labels: '{alertname="RingpipePortDeaf", port="mended"}', value: 1}
          - {labels: '{alertname="RingpipePortDown", port="calm"}', value: 1}
          - {labels: '{alertname="RingpipeFlowTableFull", instance="full"}', value: 1}
          - {labels: '{alertname="RingpipeFlowTableFull", instance="flooded"}', value: 1}
          - {labels: '{alertname="RingpipeLosingFlowRecords", instance="slow"}', value: 1}
          - {labels: '{alertname="RingpipeRecordingShort", port="cramped"}', value: 1}
          - {labels: '{alertname="RingpipeReloadFailed", instance="bad"}', value: 1}
