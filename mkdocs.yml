site_name: jaxheston
site_description: Differentiable Heston pricing, Greeks and calibration on JAX
strict: true
use_directory_urls: false
docs_dir: build/pages

extra_css: [site.css]

theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions: [tables, admonition, pymdownx.highlight, pymdownx.superfences, pymdownx.arithmatex: { generic: true }, toc: { permalink: true }]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            extensions: [dataclasses, docs/site_signatures.py]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - files.md
      - currencies.md
      - calibration.md
      - local-volatility.md
      - pricing.md
      - greeks.md
      - risk.md
      - several.md
      - books.md
      - life.md
      - desk.md
      - running.md
      - troubleshooting.md
  - The framework:
      - equations.md
      - richer-equations.md
      - jax.md
      - extending.md
  - Notebooks:
      - notebooks/1_tour.md
      - notebooks/2_time_stepping.md
      - notebooks/3_barriers.md
      - notebooks/4_calibration.md
      - notebooks/5_batches.md
      - notebooks/6_models.md
      - notebooks/7_hedging.md
      - notebooks/8_a_week_of_a_book.md
  - Reference:
      - models.md
      - contracts.md
      - methods.md
      - solver.md
      - performance.md
      - api.md
      - reference.md
      - contributing.md
