# The tools come from the project's own environment: pip install -e ".[dev]"
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff
        entry: ruff check --fix
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types_or: [python, pyi, jupyter]
      - id: pyright
        name: pyright
        entry: pyright
        language: system
        files: ^jaxperturb/
        pass_filenames: false
      - id: layers
        name: import layers
        entry: lint-imports
        language: system
        files: ^jaxperturb/
        pass_filenames: false
