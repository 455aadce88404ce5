# The tools are those in .venv, so their versions stand only in pyproject.toml.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, markdown]
      - id: architecture
        name: imports and private members
        entry: .venv/bin/python -m pytest -q --noconftest tests/project/test_architecture.py
        language: system
        types: [python]
        pass_filenames: false
