site_name: vpinn-lightning
theme:
  font: false
  features: [navigation.tabs, content.code.copy, search.highlight]
extra_css: [style.css]
exclude_docs: tools/
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - docs.tools.formulas:Formulas
  - pymdownx.highlight:
      extend_pygments_lang: [{name: yml, lang: yaml}]
  - pymdownx.superfences
nav:
  - index.md
  - Tutorials:
      - tutorials/concepts.md
      - tutorials/plate.md
      - tutorials/own_network.md
      - tutorials/family.md
  - Guides:
      - guides/geometry.md
      - guides/equation.md
      - guides/tables.md
      - guides/gallery.md
      - guides/accuracy.md
      - guides/systems.md
      - guides/elasticity.md
      - guides/time.md
      - guides/inverse.md
      - guides/families.md
      - guides/own_network.md
      - guides/search.md
      - guides/tracking.md
      - guides/devices.md
  - Reference:
      - reference/config.md
      - reference/input.md
      - reference/mesh_files.md
      - reference/commands.md
      - reference/python.md
      - reference/results.md
      - reference/measurements.md
      - reference/benchmark.md
      - reference/glossary.md
  - Theory:
      - theory/method.md
      - theory/adaptivity.md
      - theory/bounds.md
      - theory/time_bounds.md
      - theory/elastic_bounds.md
      - theory/family_bounds.md
      - theory/architecture.md
      - theory/policies.md
