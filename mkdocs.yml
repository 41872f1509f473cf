site_name: mwptd-jax
site_description: Adaptive labelling and valid confidence intervals for any JAX loss
site_dir: build/site
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
watch: [README.md, CONTRIBUTING.md, mwptd_jax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from another host
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [assets/manual.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+'  # so that `conf_int` finds `fit.conf_int()`
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Tutorials:
      - Home: index.md  # README.md, by the hooks
      - A first study: first-study.md
      - Custom losses: custom-losses.md
      - Simulation: simulation.md
      - Simulation studies: simulation-studies.md
  - Guides:
      - Choosing a design: designs.md
      - Running a study: study-life.md
      - A team's week: team.md
      - Fits and reports: inference.md
      - Built-in models: models.md
      - Testing a loss or a rule: testing.md
  - Method:
      - When intervals can be trusted: validity.md
      - Calibrated intervals: intervals.md
      - The paper, equation by equation: paper.md
      - Experiments: experiments.md
  - Reference:
      - Python: api.md
      - The command: command.md
      - Exports for R and Stata: export.md
      - Stored files: study-format.md
  - Project:
      - Performance: performance.md
      - Architecture: architecture.md
      - Contributing: contributing.md  # CONTRIBUTING.md, by the hooks
