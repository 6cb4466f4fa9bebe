# The checks of .ci/run but its tests, by the pinned tools in .venv.
repos:
  - repo: local
    hooks:
      - &check
        id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check
        language: system
        pass_filenames: false
        files: \.(py|toml)$
      - { <<: *check, id: ruff-format, name: ruff format, entry: .venv/bin/ruff format --check }
      - { <<: *check, id: mypy, name: mypy, entry: .venv/bin/mypy }
      - { <<: *check, id: imports, name: import-linter, entry: .venv/bin/lint-imports }
      - <<: *check
        id: manual
        name: the manual
        entry: .venv/bin/mkdocs build
        files: ^(docs/|mkdocs\.yml|storage/settings/|flows/cli/)
