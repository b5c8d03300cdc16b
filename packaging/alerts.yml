# Prometheus rules for pgchorus. They expect one cluster's nodes in a job named pgchorus.
groups:
  - name: pgchorus
    rules:
      - alert: PgchorusNodeDown
        expr: up{job="pgchorus"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: PgchorusNodeNotReady
        expr: pgchorus_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turns clients away. See /health and `pgchorus status`."
      - alert: PgchorusNoLeader
        expr: sum(pgchorus_leader) == 0 and sum(pgchorus_voters) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The main site has no leader, so nothing can be written."
      - alert: PgchorusNodeBehind
        expr: pgchorus_applied_position < scalar(max(pgchorus_applied_position offset 2m))
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks commits that another node had two minutes ago."
      - alert: PgchorusTransactionsFail
        expr: rate(pgchorus_serialization_failures_total[5m]) > 0.05 * rate(pgchorus_commits_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.instance }} get a 40001 for every 20 commits. See chorus.conflicts."
      - alert: PgchorusCommitsSlow
        expr: histogram_quantile(0.99, rate(pgchorus_commit_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, one commit in a hundred takes over a second."
