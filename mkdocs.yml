# The manual as a site: `make docs`. See "Working on the docs" in docs/architecture.md.
site_name: pslib_jax
site_description: Bayesian survival analysis with time-varying effects, in JAX
site_dir: site
use_directory_urls: false # so that links work when the pages are opened as files
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # the reader's own fonts, in place of web fonts
  icon:
    logo: material/chart-timeline-variant
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.top
    - search.highlight
    - toc.follow
extra_css:
  - assets/style.css
extra:
  generator: false
  polyfills: # scripts that the theme loads before its own
    - assets/search_from_files.js

hooks:
  - docs/hooks/api.py
  - docs/hooks/equations.py
  - docs/hooks/notebooks.py
  - docs/hooks/offline.py
watch:
  - notebooks
  - pslib_jax

plugins:
  - search:
      # Split at a dot too, so that `hazard_ratios` finds `Fit.hazard_ratios`.
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions:
              - docs/hooks/signatures.py
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            heading_level: 3
            members: false
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub does
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Which page do I need?: guide.md
  - Kinds of study:
      - trials.md
      - changing_effects.md
      - interactions.md
      - curves.md
      - strata.md
      - frailty.md
      - random_effects.md
      - robust.md
      - changing_covariates.md
      - delayed_entry.md
      - interval_censoring.md
      - competing.md
      - multistate.md
      - recurrent.md
      - excess.md
      - imputation.md
  - After the fit:
      - predictions.md
      - checks.md
      - report.md
      - libraries.md
  - from_r.md
  - JAX:
      - jax.md
      - gpu.md
      - Notebooks: # docs/hooks/notebooks.py makes these pages
          - notebooks/trace.md
          - notebooks/ess_study.md
          - notebooks/composition.md
          - notebooks/trial_design.md
          - notebooks/joint_model.md
  - Reference:
      - api.md
      - command.md
      - formulas.md
      - inputs.md
      - subjects.md
      - saving.md
      - glossary.md
  - Methods and evidence:
      - model.md
      - algorithms.md
      - pslib.md
      - accuracy.md
      - speed.md
      - paper.md
      - comparison.md
      - architecture.md
