site_name: torch_dfot
site_description: PyTorch losses for decision-focused learning, based on optimal transport
strict: true
use_directory_urls: false # So that the site also opens from disk.
exclude_docs: |
  *.py
  *.txt
  __pycache__/
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [docs/pages.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, examples, torch_dfot]

theme:
  name: material
  font: false # The reader's own fonts, so that a page asks no other server.
  # With a page's contents in the left sidebar, its column is wide enough for the code.
  features: [content.code.copy, navigation.footer, toc.integrate]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey, accent: deep orange}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey, accent: deep orange}
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link serves in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            # A result's type is in the signature, so its description need not repeat it.
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            line_length: 84
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            signature_crossrefs: true
            show_source: false

# docs/pages.py writes the pages that are not in docs/.
nav:
  - Home: index.md
  - Start:
      - start.md
      - choosing.md
      - translating.md
      - concepts.md
      - glossary.md
  - Gallery:
      - Overview: gallery.md
      - examples/what_counts.md
      - examples/price_sampler.md
      - examples/mend_a_copula.md
      - examples/price_scenarios.md
      - examples/forecaster.md
      - examples/drift.md
      - examples/battery_menu.md
      - examples/road_network.md
      - examples/closed_bridge.md
      - examples/own_table.md
  - Guide:
      - Oracles: oracles.md
      - own-models.md
      - slow-oracles.md
      - training.md
      - Weights: reweighting.md
      - gpu.md
      - scale.md
      - forecasts.md
      - logs.md
      - lightning.md
      - Tables: tables.md
      - Reading files: reading.md
      - Statistics: statistics.md
      - Scenarios: scenarios.md
  - Results:
      - study.md
      - benchmarks.md
      - paper.md
  - API:
      - Overview: api.md
      - reference/torch_dfot.md
      - reference/oracles.md
      - reference/stats.md
      - reference/tables.md
      - reference/lightning.md
      - reference/plot.md
      - reference/bounds.md
      - reference/datasets.md
      - reference/models.md
  - CHANGELOG.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
