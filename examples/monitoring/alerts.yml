# docs/operations.md says what to do about each. `promtool test rules alerts_test.yml` tests them.
# A counter appears with its first event, which increase() alone would miss: hence "unless ... offset".
# A route with lookupPath has idempotency_lookups_total from the start. There, only what lookups do not settle is for a person.
groups:
  - name: idempotency
    rules:
      - alert: IdempotencyStoreUnavailable
        expr: sum by (middleware) (rate(idempotency_requests_total{outcome=~"store-unavailable|unprotected"}[2m])) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.middleware }} cannot use its store: keyed requests are refused, or run unprotected."

      - alert: IdempotencyOutcomeUnknown
        expr: |
          (
            increase(idempotency_unknown_outcomes_total[10m]) > 0
            or max_over_time((idempotency_unknown_outcomes_total unless idempotency_unknown_outcomes_total offset 1m)[10m:15s])
          ) unless on (middleware, route) max_over_time(idempotency_lookups_total[15m])
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.middleware }} holds a key with an unknown outcome on {{ $labels.route }}. Run idempotencyctl list --state unknown."

      # Either no lookup has been answered since one failed, or most of them keep failing. A failure that a retry mends is neither.
      - alert: IdempotencyLookupsFailing
        expr: |
          (
            sum by (middleware, route) (increase(idempotency_lookups_total{result="no-answer"}[10m])) > 0
            unless sum by (middleware, route) (increase(idempotency_lookups_total{result!="no-answer"}[10m])) > 0
          ) or (
            sum by (middleware, route) (increase(idempotency_lookups_total{result="no-answer"}[2m]))
            > sum by (middleware, route) (increase(idempotency_lookups_total{result!="no-answer"}[2m]))
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The lookups of {{ $labels.middleware }} on {{ $labels.route }} settle nothing. Run idempotencyctl list, with --state unknown and tombstoned."

      - alert: IdempotencyReleasedInDoubt
        expr: |
          increase(idempotency_released_in_doubt_total[10m]) > 0
          or max_over_time((idempotency_released_in_doubt_total unless idempotency_released_in_doubt_total offset 1m)[10m:15s])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.middleware }} lets an unanswered request on {{ $labels.route }} run again. See renewLock, onUnknownOutcome and lookupPath."

      - alert: IdempotencyDuplicatesDiffer
        expr: |
          increase(idempotency_differing_duplicates_total[10m]) > 0
          or max_over_time((idempotency_differing_duplicates_total unless idempotency_differing_duplicates_total offset 1m)[10m:15s])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.middleware }} dropped a duplicate with another body on {{ $labels.route }}. Events may be lost: check keyFrom."

      # The locks of a killed Traefik lapse to unknown with nobody to count them. From here a kill looks like any other stop.
      # An instance is left out if all its requests were on routes with lookupPath.
      - alert: IdempotencyTraefikStopped
        expr: |
          (
            sum by (job, instance) (resets(idempotency_store_duration_seconds_count{operation="acquire"}[15m])) > 0
            or (
              count by (job, instance) (max_over_time(idempotency_store_duration_seconds_count{operation="acquire"}[15m]))
              unless count by (job, instance) (idempotency_store_duration_seconds_count{operation="acquire"})
            )
          ) unless on (job, instance) (
            max_over_time(idempotency_lookups_total[15m])
            unless on (job, instance) (
              max_over_time(idempotency_requests_total[15m]) unless on (middleware, route) max_over_time(idempotency_lookups_total[15m])
            )
          )
        # Longer than inProgressTtl, so that its locks are listed as unknown by then.
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Traefik on {{ $labels.instance }} has stopped or restarted. If it was killed, run idempotencyctl list --state unknown."

      - alert: IdempotencyResultLost
        expr: |
          (
            increase(idempotency_lost_results_total[10m]) > 0
            or max_over_time((idempotency_lost_results_total unless idempotency_lost_results_total offset 1m)[10m:15s])
          ) unless on (middleware, route) max_over_time(idempotency_lookups_total[15m])
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.middleware }} gave up the result of a request that ran on {{ $labels.route }}. Check the backend for a second execution."

      - alert: IdempotencyTombstone
        expr: |
          increase(idempotency_tombstones_total[10m]) > 0
          or max_over_time((idempotency_tombstones_total unless idempotency_tombstones_total offset 1m)[10m:15s])
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.middleware }} cannot replay a request that ran on {{ $labels.route }}. Run idempotencyctl list --state tombstoned."

      - alert: IdempotencyKeyNeedsAnOperator
        expr: |
          increase(idempotency_requests_total{outcome=~"entry-unreadable|race"}[10m]) > 0
          or (idempotency_requests_total{outcome=~"entry-unreadable|race"} unless idempotency_requests_total offset 10m)
          or (
            increase(idempotency_requests_total{outcome="outcome-unknown"}[10m]) > 0
            or (idempotency_requests_total{outcome="outcome-unknown"} unless idempotency_requests_total offset 10m)
          ) unless on (middleware, route) max_over_time(idempotency_lookups_total[15m])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.middleware }} answered {{ $labels.outcome }} on {{ $labels.route }}."

      - alert: IdempotencyWritesPending
        expr: idempotency_pending_writes > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Results on {{ $labels.instance }} wait for Redis. Restarting that Traefik would lose them."

      - alert: IdempotencyStoreSlow
        expr: histogram_quantile(0.99, sum by (middleware, le) (rate(idempotency_store_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One call in a hundred from {{ $labels.middleware }} to its store takes over 100 ms."
