# Deploys flexbid's flows to a process worker. docs/operations.md has the steps:
#
#   export FLEXBID_WORKSPACE=/absolute/path/of/the/workspace
#   prefect worker start --pool flexbid --type process --install-policy never
#   prefect deploy --all
name: flexbid

# The worker imports the flows from the environment that it runs in, so there is no code to pull.
pull: []

# There is no concurrency limit, because a server restart during a run would leave its slot taken for good and block
# every later bid. Runs take turns by the workspace's own locks.
definitions:
  common: &common
    work_pool:
      name: flexbid
    parameters:
      workspace: "{{ $FLEXBID_WORKSPACE }}"
  alias: &alias
    <<: *common
    description: An alias, for programs that call this flow by this name. It never runs by itself.
    tags: [alias]
    # An inactive schedule replaces the one of an earlier release. With an empty list, `prefect deploy` would keep that.
    schedules:
      - cron: "0 0 29 2 *"
        active: false

deployments:
  - <<: *common
    name: bid-for-tomorrow
    description: Ingest, forecast and bid for tomorrow, two hours before gate closure, and settle the earlier days.
    entrypoint: flows.orchestration.flows.run
    schedules:
      - cron: "0 10 * * *"
        timezone: Europe/Brussels

  - <<: *common
    name: plan-after-auction
    description: Write tomorrow's setpoints once the auction's prices are in. The later runs catch late prices.
    entrypoint: flows.orchestration.flows.plan
    schedules:
      - cron: "15 13,15,19 * * *"
        timezone: Europe/Brussels

  - <<: *common
    name: replan-today
    description: Plan the day again as it begins, if that is due, as it is for homes that pay fees.
    entrypoint: flows.orchestration.flows.replan
    schedules:
      - cron: "0 0 * * *"
        timezone: Europe/Brussels

  # For replan_at, add its times above, and for intraday_auctions deployments of flows.orchestration.flows.trade.
  # For reserves, add a deployment of flows.orchestration.flows.offer for each market, with the parameter `market`.
  # `flexbid serve` prints the times that suit the workspace.

  - <<: *common
    name: backtest
    description: Replay the days from `first` to `last`, and compare the strategy with the baselines.
    entrypoint: flows.orchestration.flows.backfill
    parameters:
      workspace: "{{ $FLEXBID_WORKSPACE }}"
      baselines: true

  # The names that these deployments had in earlier releases. Remove any that no program of yours calls.
  - <<: *alias
    name: daily
    entrypoint: flows.orchestration.flows.run
  - <<: *alias
    name: after-auction
    entrypoint: flows.orchestration.flows.plan
  - <<: *alias
    name: day-start
    entrypoint: flows.orchestration.flows.replan
  - <<: *alias
    name: on-demand
    entrypoint: flows.orchestration.flows.backfill
