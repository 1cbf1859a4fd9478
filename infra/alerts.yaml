# Prometheus rules, for a job named "skep" that scrapes each node's /metrics with the API's token.
groups:
  - name: skep
    rules:
      - alert: SkepNodeDown
        expr: up{job="skep"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer. Start it again." }
      - alert: SkepLogHalted
        expr: skep_halted_logs > 0
        labels: { severity: critical }
        annotations: { summary: 'A damaged log halts {{ $labels.instance }}. Run "skep audit".' }
      - alert: SkepTakesNoWrites
        expr: skep_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.instance }} takes no writes. Run "skep doctor".' }
      - alert: SkepChunksLost
        expr: skep_lost_chunks > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          {
            summary: "{{ $labels.instance }} cannot repair {{ $value }} chunks. Check its disk and its peers.",
          }
      - alert: SkepBatchExpiring
        expr: min by (batch) (skep_batch_expiry_seconds) < 3 * 86400
        labels: { severity: warning }
        annotations:
          { summary: 'Batch {{ $labels.batch }} expires within three days. Run "skep batch topup".' }
      - alert: SkepBatchLapsed
        expr: delta(skep_lapsed_batches[1d]) > 0
        labels: { severity: critical }
        annotations: { summary: 'A batch has expired, and its files may be evicted. Run "skep doctor".' }
      - alert: SkepRenewalFailing
        expr: skep_renewal_failing == 1
        labels: { severity: critical }
        annotations: { summary: 'The wallet cannot renew its batches. Run "skep doctor".' }
      - alert: SkepClockJumped
        expr: skep_clock_jump_seconds != 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.instance }} holds back a jump of the clock. Run "skep doctor".' }
      - alert: SkepWitnessReportsFork
        expr: skep_witness_fork == 1
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.name }} has seen another history. Run "skep doctor".' }
      - alert: SkepWitnessDown
        expr: skep_witness_up == 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: '{{ $labels.name }} attests no checkpoints. Run "skep doctor".' }
      - alert: SkepUnderReplicated
        expr: max(skep_under_replicated_chunks) > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: 'Up to {{ $value }} copies are missing. See "skep member list".' }
      - alert: SkepDiskLow
        expr: skep_disk_free_bytes < 5 * 2^30
        for: 5m
        labels: { severity: warning }
        annotations:
          { summary: "{{ $labels.instance }} has less than 5 GiB free. Free some space or add a node." }
      - alert: SkepProjectionBehind
        expr: skep_projection_lag_entries > 1000
        for: 10m
        labels: { severity: warning }
        annotations:
          {
            summary: "{{ $labels.instance }} is {{ $value }} entries behind in {{ $labels.log }}. Check its load.",
          }
      - alert: SkepAppendsSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(skep_append_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          { summary: "Appends from {{ $labels.instance }} take over a second. Check the disks of NATS." }
      - alert: SkepOverloaded
        expr: sum by (instance) (rate(skep_refusals_total{via="http", reason="overloaded"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} turns requests away. Add nodes or publishers." }
      - alert: SkepActorFaults
        expr: increase(skep_actor_restarts_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          {
            summary: "The {{ $labels.actor }} of {{ $labels.instance }} was restarted. Its log has the cause.",
          }
