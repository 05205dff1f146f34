# Prometheus alert rules. They expect the scrape job to be named `molecule`.
groups:
  - name: molecule
    rules:
      - alert: MoleculeUnreachable
        expr: up{job="molecule"} == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "The web process or its database does not answer."}
      - alert: MoleculeWatchdogStopped
        expr: max(molecule_watchdog_age_seconds{job_name!="sweep"}) > 30
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Nothing is fired or recovered. Check beat, the control worker and Redis."}
      - alert: MoleculeWorkWaitsForAWorker
        expr: max(molecule_oldest_startable_seconds) > 60
        for: 5m
        labels: {severity: page}
        annotations: {summary: "Work could start, but no worker takes it. Add workers, or install its runtime."}
      - alert: MoleculeNeedsAPerson
        expr: max by (kind) (molecule_needs_attention{kind=~"stuck|wedged|failed|overdue"}) > 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $value }} {{ $labels.kind }}: see the console's front page."}
      - alert: MoleculeWorkIsFailing
        expr: >
          sum(max by (outcome) (rate(molecule_finished_total{outcome=~"error|timeout|killed"}[15m])))
          / sum(max by (outcome) (rate(molecule_finished_total[15m]))) > 0.2
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "More than a fifth of the work fails."}
      - alert: MoleculeWorkersAreDying
        expr: max(increase(molecule_interruptions_total{cause=~"lease_lost|crashed"}[15m])) > 10
        labels: {severity: ticket}
        annotations: {summary: "Turns keep losing their worker or their runner. Check memory."}
