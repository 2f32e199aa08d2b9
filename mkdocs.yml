site_name: jaxq
site_description: Differentiable queueing theory on JAX
theme: readthedocs
nav:
  - Tutorial: index.md
  - Which model?: choosing.md
  - Recipes: recipes.md
  - Guides:
      - Optimising: optimising.md
      - Sweeping: sweeping.md
      - Sensitivity and uncertainty: sensitivity.md
      - Uncertain inputs: uncertain.md
      - Fitting to a dashboard: fitting.md
      - Planning from a log: logs.md
      - Staffing a day: staffing.md
      - Many servers: servers.md
      - Priorities and skills: classes.md
      - Workflows: workflows.md
      - Networks: networks.md
      - Production lines: lines.md
  - Reference:
      - Models: models.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Methods: methods.md
      - The papers: papers.md
  - API:
      - Overview: api/index.md
      - Distributions: api/distributions.md
      - Queues with one server: api/single_server.md
      - Queues with many servers: api/many_servers.md
      - Queues whose load changes: api/time_varying.md
      - Workflows, lines and networks: api/networks.md
      - Approximations and bounds: api/approximations.md
      - Optimisation: api/optimisation.md
      - Sweeps, sensitivity, fitting and estimation: api/analysis.md
      - Simulation: api/simulation.md
      - Reading logs and counts: api/logs.md
      - Planning and staffing: api/planning.md
      - For models of your own: api/extend.md
  - Extending jaxq: extending.md
markdown_extensions: [tables, fenced_code]
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/griffe_extension.py]
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            merge_init_into_class: true
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 2
