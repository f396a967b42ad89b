site_name: jaxcone
site_description: Problems over cones, in JAX.
strict: true
exclude_docs: "*.py*"

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light mode }
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              # Constructors' arguments are documented on the class, and may be inherited.
              warn_unknown_params: false
              warn_missing_types: false
            extensions: [docs/api/extension.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Manual:
      - index.md
      - methods.md
      - solving.md
      - Cones:
          - cones.md
          - jordan.md
          - clarke.md
      - Problems:
          - eigenvalues.md
          - spectra.md
          - conic.md
          - nonlinear.md
          - complementarity.md
          - cfunctions.md
      - Learning:
          - gradients.md
          - layers.md
          - cvxpy.md
      - In practice:
          - devices.md
          - command.md
          - files.md
          - plots.md
          - architecture.md
  - Reference:
      - api/solving.md
      - api/problems.md
      - api/methods.md
      - api/cones.md
      - api/jordan.md
      - api/clarke.md
      - api/cfunctions.md
      - api/nn.md
      - api/cvxpy.md
      - api/gallery.md
      - api/io.md
      - api/plot.md
  - Papers:
      - papers/chen-pan.md
      - papers/kong-tuncel-xiu.md
      - papers/armijo-bello-cruz-haeser.md
      - papers/chang-yang-nguyen-chen.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/cones.md
      - benchmarks/search.md
      - benchmarks/spectrum.md
      - benchmarks/conic.md
      - benchmarks/models.md
      - benchmarks/layers.md
      - benchmarks/first-calls.md
      - benchmarks/nonlinear.md
      - benchmarks/complementarity.md
