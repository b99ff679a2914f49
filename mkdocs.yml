site_name: Hicksian
site_dir: build/site
use_directory_urls: false
strict: true
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/pages.py]
extra_css: [site.css]
theme:
  name: material
  font: false
  palette: { primary: white, accent: blue }
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start: [index.md, choosing.md]
  - Data: [data.md, formulas.md, files.md, price-indices.md]
  - Families:
      - random-slopes.md
      - sparse-demand.md
      - grouped-effects.md
      - random-coefficients.md
      - stayers.md
      - share-systems.md
      - translog.md
      - ces.md
      - binary-did.md
  - Using: [effects.md, results.md, weights-and-clusters.md, studies.md, extending.md, writing-a-family.md, scale.md, command-line.md, limits.md]
  - Course: [course.md]
  - Project: [reference.md, upgrading.md, evidence.md, benchmarks.md, development.md]
