site_name: episweep
theme:
  name: material
  font: false  # so that a reader's browser asks no other host
  features: [navigation.sections, navigation.footer, search.highlight, content.code.copy]
hooks: [docs/tools/site.py]
exclude_docs: tools/
strict: true
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: { permalink: true }]
nav:
  - index.md
  - Start: [first-sweep.md, your-model.md, r0.md, paper.md, study.md]
  - Models: [groups.md, places.md, chance.md, delays.md, sbml.md, models.md]
  - Questions: [scenarios.md, analysis.md, gradients.md, decisions.md, control.md]
  - Data: [fitting.md, large-fits.md, petab.md, forecasts.md]
  - Results: [figures.md, results.md]
  - Speed: [clusters.md, performance.md, benchmarks.md]
  - Reference: [reference.md, architecture.md]
