site_name: flexbid
site_description: Forecasts, schedules, bids and settles the flexibility of homes.
site_dir: dist/manual
use_directory_urls: false
theme: { name: mkdocs, highlightjs: false, navigation_depth: 2, color_mode: auto }
hooks: [docs/generate.py]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions: [tables, fenced_code, { toc: { permalink: true } }]
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - for-suppliers.md
      - For a community: run-a-community.md
      - for-analysts.md
      - for-maintainers.md
      - concepts.md
      - tutorial.md
  - How to:
      - go-live.md
      - pay-customers.md
      - onboarding.md
      - desk.md
      - reserves-live.md
      - connect-devices.md
      - home-assistant.md
      - ocpp.md
      - calibrate.md
      - gateways.md
      - operations.md
      - size-a-battery.md
      - scale.md
      - upgrade.md
      - audit.md
      - repair.md
      - erase.md
      - add-a-device.md
      - add-a-strategy.md
  - Reference:
      - commands.md
      - settings.md
      - python.md
      - homes.md
      - hardware.md
      - tariffs.md
      - sharing.md
      - inputs.md
      - reserve-inputs.md
      - files.md
      - services.md
      - tables.md
      - books.md
      - report.md
      - statements.md
      - lake.md
      - cases.md
      - architecture.md
      - glossary.md
  - Methods and results:
      - results.md
      - benchmarks.md
      - forecasting.md
      - price-forecast.md
      - forecast-scores.md
      - scheduling.md
      - delivery.md
      - blocks.md
      - intraday.md
      - reserves.md
      - solver.md
      - robust.md
      - microgrid.md
      - adp.md
      - swarm.md
