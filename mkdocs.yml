# Build with: make docs
site_name: torch-enkiabc
strict: true
exclude_docs: |
  /site/*.py
  __pycache__/
extra_css: [site/wide.css]
hooks: [docs/site/pages.py, docs/site/mathematics.py]
not_in_nav: /source/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 2
      # Headings get the anchors that they have on GitHub, so one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., integrations]
          options:
            extensions: [docs/site/examples.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - concepts.md
      - emulation.md
      - checks.md
      - Warnings: warnings.md
  - Your model and data:
      - simulators.md
      - groups.md
      - series.md
      - noise.md
      - timeouts.md
      - programs.md
      - study.md
  - Simulating afresh:
      - Sampling: sampling.md
      - tuning.md
      - method.md
      - local.md
      - filters.md
      - abc-and-synthetic-likelihood.md
  - Other libraries:
      - sbi.md
      - pyro.md
  - Benchmarks: benchmarks.md
  - Reference:
      - All names: api/torch_enkiabc.md
      - api/inferring.md
      - api/simulating.md
      - api/checking.md
      - api/sampling.md
      - api/estimating.md
      - api/torch_enkiabc.plots.md
      - api/torch_enkiabc.models.md
      - api/torch_enkiabc.extend.md
      - api/torch_enkiabc_sbi.md
      - api/torch_enkiabc_pyro.md
      - models.md
  - For developers and reviewers:
      - appendix/architecture.md
      - Internals: appendix/internals.md
      - appendix/measurements.md
      - appendix/estimator-accuracy.md
      - appendix/speed.md
      - appendix/paper.md
