# A value is a scrape, 30 s after the one before; _ is a scrape without the series.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: the first unknown outcome at 5m, and another at 30m
    interval: 30s
    input_series:
      - series: 'idempotency_unknown_outcomes_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x10 1x49 2x40
    alert_rule_test:
      - {alertname: IdempotencyOutcomeUnknown, eval_time: 4m}
      - alertname: IdempotencyOutcomeUnknown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: critical}
            exp_annotations:
              summary: pay@file holds a key with an unknown outcome on /charges. Run idempotencyctl list --state unknown.
      - alertname: IdempotencyOutcomeUnknown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: critical}
            exp_annotations:
              summary: pay@file holds a key with an unknown outcome on /charges. Run idempotencyctl list --state unknown.
      - {alertname: IdempotencyOutcomeUnknown, eval_time: 20m}
      - alertname: IdempotencyOutcomeUnknown
        eval_time: 31m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: critical}
            exp_annotations:
              summary: pay@file holds a key with an unknown outcome on /charges. Run idempotencyctl list --state unknown.
      - {alertname: IdempotencyOutcomeUnknown, eval_time: 45m}

  - name: a restart at 20m, and the same count again at 23m
    interval: 30s
    input_series:
      - series: 'idempotency_unknown_outcomes_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: 1x39 stale _x5 1x20
    alert_rule_test:
      - {alertname: IdempotencyOutcomeUnknown, eval_time: 22m}
      - alertname: IdempotencyOutcomeUnknown
        eval_time: 24m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: critical}
            exp_annotations:
              summary: pay@file holds a key with an unknown outcome on /charges. Run idempotencyctl list --state unknown.

  - name: a lost result and a tombstone at 5m
    interval: 30s
    input_series:
      - series: 'idempotency_lost_results_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x10 1x40
      - series: 'idempotency_tombstones_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x10 1x40
    alert_rule_test:
      - {alertname: IdempotencyResultLost, eval_time: 4m}
      - alertname: IdempotencyResultLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: critical}
            exp_annotations:
              summary: pay@file gave up the result of a request that ran on /charges. Check the backend for a second execution.
      - {alertname: IdempotencyResultLost, eval_time: 20m}
      - {alertname: IdempotencyTombstone, eval_time: 4m}
      - alertname: IdempotencyTombstone
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: info}
            exp_annotations:
              summary: pay@file cannot replay a request that ran on /charges. Run idempotencyctl list --state tombstoned.
      - {alertname: IdempotencyTombstone, eval_time: 20m}

  - name: a Traefik that is killed at 10m and stays away
    interval: 30s
    input_series:
      - series: 'idempotency_store_duration_seconds_count{job="traefik", instance="a", middleware="pay@file", operation="acquire"}'
        values: 1+100x19 stale
    alert_rule_test:
      - {alertname: IdempotencyTraefikStopped, eval_time: 9m}
      - alertname: IdempotencyTraefikStopped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, severity: warning}
            exp_annotations:
              summary: Traefik on a has stopped or restarted. If it was killed, run idempotencyctl list --state unknown.
      - {alertname: IdempotencyTraefikStopped, eval_time: 30m}

  - name: a Traefik that is killed at 10m and is back by the next scrape
    interval: 30s
    input_series:
      - series: 'idempotency_store_duration_seconds_count{job="traefik", instance="a", middleware="pay@file", operation="acquire"}'
        values: 1+100x19 1+100x50
    alert_rule_test:
      - {alertname: IdempotencyTraefikStopped, eval_time: 9m}
      - alertname: IdempotencyTraefikStopped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, severity: warning}
            exp_annotations:
              summary: Traefik on a has stopped or restarted. If it was killed, run idempotencyctl list --state unknown.
      - {alertname: IdempotencyTraefikStopped, eval_time: 30m}

  - name: a retry that meets a held key at 15m
    interval: 30s
    input_series:
      - series: 'idempotency_requests_total{job="traefik", instance="a", middleware="pay@file", route="/charges", outcome="outcome-unknown"}'
        values: _x30 1x40
      - series: 'idempotency_requests_total{job="traefik", instance="a", middleware="pay@file", route="/charges", outcome="executed"}'
        values: 1+5x70
    alert_rule_test:
      - {alertname: IdempotencyKeyNeedsAnOperator, eval_time: 14m}
      - alertname: IdempotencyKeyNeedsAnOperator
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, outcome: outcome-unknown, severity: warning}
            exp_annotations:
              summary: pay@file answered outcome-unknown on /charges.
      - {alertname: IdempotencyKeyNeedsAnOperator, eval_time: 30m}

  - name: Redis is away from 5m
    interval: 30s
    input_series:
      - series: 'idempotency_requests_total{job="traefik", instance="a", middleware="pay@file", route="/charges", outcome="store-unavailable"}'
        values: _x10 1+10x30
      - series: 'idempotency_pending_writes{job="traefik", instance="a"}'
        values: 0x9 3x30
      - series: 'idempotency_store_duration_seconds_bucket{job="traefik", instance="a", middleware="pay@file", operation="acquire", le="0.1"}'
        values: 0+10x9 90x30
      - series: 'idempotency_store_duration_seconds_bucket{job="traefik", instance="a", middleware="pay@file", operation="acquire", le="1"}'
        values: 0+10x40
      - series: 'idempotency_store_duration_seconds_bucket{job="traefik", instance="a", middleware="pay@file", operation="acquire", le="+Inf"}'
        values: 0+10x40
    alert_rule_test:
      - {alertname: IdempotencyStoreUnavailable, eval_time: 4m}
      - alertname: IdempotencyStoreUnavailable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {middleware: pay@file, severity: critical}
            exp_annotations:
              summary: 'pay@file cannot use its store: keyed requests are refused, or run unprotected.'
      - {alertname: IdempotencyWritesPending, eval_time: 4m}
      - alertname: IdempotencyWritesPending
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, severity: critical}
            exp_annotations:
              summary: Results on a wait for Redis. Restarting that Traefik would lose them.
      - {alertname: IdempotencyStoreSlow, eval_time: 10m}
      - alertname: IdempotencyStoreSlow
        eval_time: 18m
        exp_alerts:
          - exp_labels: {middleware: pay@file, severity: warning}
            exp_annotations:
              summary: One call in a hundred from pay@file to its store takes over 100 ms.

  - name: a key that is freed in doubt, and a duplicate that differs, at 5m
    interval: 30s
    input_series:
      - series: 'idempotency_released_in_doubt_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x10 1x40
      - series: 'idempotency_differing_duplicates_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x10 1x40
    alert_rule_test:
      - {alertname: IdempotencyReleasedInDoubt, eval_time: 4m}
      - {alertname: IdempotencyReleasedInDoubt, eval_time: 20m}
      - alertname: IdempotencyReleasedInDoubt
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: warning}
            exp_annotations:
              summary: 'pay@file lets an unanswered request on /charges run again. See renewLock, onUnknownOutcome and lookupPath.'
      - {alertname: IdempotencyDuplicatesDiffer, eval_time: 4m}
      - {alertname: IdempotencyDuplicatesDiffer, eval_time: 20m}
      - alertname: IdempotencyDuplicatesDiffer
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: warning}
            exp_annotations:
              summary: 'pay@file dropped a duplicate with another body on /charges. Events may be lost: check keyFrom.'

  - name: with lookups, trouble at 5m that retries settle by 7m alerts nobody, while another route still does
    interval: 30s
    input_series:
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="no-answer"}'
        values: 0x9 3 6 9x50
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="stored"}'
        values: 0x13 3x50
      - series: 'idempotency_unknown_outcomes_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x10 1x50
      - series: 'idempotency_lost_results_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x10 1x50
      - series: 'idempotency_requests_total{job="traefik", instance="a", middleware="pay@file", route="/charges", outcome="outcome-unknown"}'
        values: _x10 2 4 6x50
      - series: 'idempotency_requests_total{job="traefik", instance="a", middleware="pay@file", route="/charges", outcome="not-replayable"}'
        values: _x10 1 2 3x50
      - series: 'idempotency_unknown_outcomes_total{job="traefik", instance="a", middleware="pay@file", route="/refunds"}'
        values: _x10 1x50
    alert_rule_test:
      - alertname: IdempotencyOutcomeUnknown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /refunds, severity: critical}
            exp_annotations:
              summary: 'pay@file holds a key with an unknown outcome on /refunds. Run idempotencyctl list --state unknown.'
      - {alertname: IdempotencyTombstone, eval_time: 6m}
      - {alertname: IdempotencyResultLost, eval_time: 6m}
      - {alertname: IdempotencyKeyNeedsAnOperator, eval_time: 6m}
      - {alertname: IdempotencyLookupsFailing, eval_time: 6m}
      - {alertname: IdempotencyLookupsFailing, eval_time: 11m}
      - {alertname: IdempotencyLookupsFailing, eval_time: 13m}
      - {alertname: IdempotencyLookupsFailing, eval_time: 17m}

  - name: a client whose lookups fail at 5m, and who gives up
    interval: 30s
    input_series:
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="no-answer"}'
        values: 0x9 3x50
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="stored"}'
        values: 0x60
    alert_rule_test:
      - {alertname: IdempotencyLookupsFailing, eval_time: 9m}
      - {alertname: IdempotencyLookupsFailing, eval_time: 20m}
      - alertname: IdempotencyLookupsFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {middleware: pay@file, route: /charges, severity: critical}
            exp_annotations:
              summary: 'The lookups of pay@file on /charges settle nothing. Run idempotencyctl list, with --state unknown and tombstoned.'

  - name: from 5m, one client whose lookups keep failing, among others that are settled
    interval: 30s
    input_series:
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="no-answer"}'
        values: 0x9 10+10x50
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="stored"}'
        values: 0+1x60
    alert_rule_test:
      - {alertname: IdempotencyLookupsFailing, eval_time: 9m}
      - alertname: IdempotencyLookupsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {middleware: pay@file, route: /charges, severity: critical}
            exp_annotations:
              summary: 'The lookups of pay@file on /charges settle nothing. Run idempotencyctl list, with --state unknown and tombstoned.'

  - name: a few lookups that fail among many
    interval: 30s
    input_series:
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="no-answer"}'
        values: 0+1x60
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="stored"}'
        values: 0+10x60
    alert_rule_test:
      - {alertname: IdempotencyLookupsFailing, eval_time: 12m}
      - {alertname: IdempotencyLookupsFailing, eval_time: 25m}

  - name: with lookups, a response that was too large and a race, at 15m
    interval: 30s
    input_series:
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="no-answer"}'
        values: 0x70
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="stored"}'
        values: 0x70
      - series: 'idempotency_tombstones_total{job="traefik", instance="a", middleware="pay@file", route="/charges"}'
        values: _x30 1x40
      - series: 'idempotency_requests_total{job="traefik", instance="a", middleware="pay@file", route="/charges", outcome="race"}'
        values: _x30 1x40
    alert_rule_test:
      - {alertname: IdempotencyTombstone, eval_time: 14m}
      - {alertname: IdempotencyTombstone, eval_time: 30m}
      - alertname: IdempotencyTombstone
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, severity: info}
            exp_annotations:
              summary: 'pay@file cannot replay a request that ran on /charges. Run idempotencyctl list --state tombstoned.'
      - alertname: IdempotencyKeyNeedsAnOperator
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: traefik, instance: a, middleware: pay@file, route: /charges, outcome: race, severity: warning}
            exp_annotations:
              summary: 'pay@file answered race on /charges.'

  - name: two Traefiks that are killed at 10m, of which only b served a route without lookups
    interval: 30s
    input_series:
      - series: 'idempotency_store_duration_seconds_count{job="traefik", instance="a", middleware="pay@file", operation="acquire"}'
        values: 1+100x19 stale
      - series: 'idempotency_lookups_total{job="traefik", instance="a", middleware="pay@file", route="/charges", result="stored"}'
        values: 0x19 stale
      - series: 'idempotency_requests_total{job="traefik", instance="a", middleware="pay@file", route="/charges", outcome="executed"}'
        values: 1+9x19 stale
      - series: 'idempotency_store_duration_seconds_count{job="traefik", instance="b", middleware="pay@file", operation="acquire"}'
        values: 1+100x19 stale
      - series: 'idempotency_lookups_total{job="traefik", instance="b", middleware="pay@file", route="/charges", result="stored"}'
        values: 0x19 stale
      - series: 'idempotency_requests_total{job="traefik", instance="b", middleware="pay@file", route="/charges", outcome="executed"}'
        values: 1+9x19 stale
      - series: 'idempotency_requests_total{job="traefik", instance="b", middleware="pay@file", route="/refunds", outcome="executed"}'
        values: 1+9x19 stale
    alert_rule_test:
      - alertname: IdempotencyTraefikStopped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: traefik, instance: b, severity: warning}
            exp_annotations:
              summary: 'Traefik on b has stopped or restarted. If it was killed, run idempotencyctl list --state unknown.'
