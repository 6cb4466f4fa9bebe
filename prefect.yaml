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

deployments:
  - <<: *common
    name: daily
    description: Ingest, forecast and bid for tomorrow, two hours before gate closure, and settle the earlier days.
    entrypoint: flows.orchestration.flows.run
    schedules:
      - cron: "0 10 * * *"
        timezone: Europe/Brussels

  - <<: *common
    name: after-auction
    description: Write tomorrow's setpoints once the auction's prices are in. The later runs catch late prices.
    entrypoint: flows.orchestration.flows.plan
    schedules:
      - cron: "15 13,15,19 * * *"
        timezone: Europe/Brussels

  - <<: *common
    name: day-start
    description: Plan the day again as it begins, if that is due, as it is for homes that pay fees.
    entrypoint: flows.orchestration.flows.replan
    schedules:
      - cron: "0 0 * * *"
        timezone: Europe/Brussels

  # For replan_at, add its times above, and for intraday_auctions deployments of flows.orchestration.flows.trade.
  # `flexbid serve` prints the times that suit the workspace.

  - <<: *common
    name: on-demand
    description: Replay the days from `first` to `last`, and compare the strategies.
    entrypoint: flows.orchestration.flows.backfill
