site_name: jaxq
site_description: Differentiable queueing theory on JAX
theme: readthedocs
nav:
  - Tutorial: index.md
  - Which model?: choosing.md
  - Guides:
      - Optimising: optimising.md
      - Sweeping: sweeping.md
      - Sensitivity and uncertainty: sensitivity.md
      - Planning from a log: logs.md
      - Staffing a day: staffing.md
      - Many servers: servers.md
      - Networks: networks.md
  - Reference:
      - Models: models.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Methods: methods.md
      - The papers: papers.md
      - API: api.md
  - Extending jaxq: extending.md
markdown_extensions: [tables, fenced_code]
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_source: false
            heading_level: 2
