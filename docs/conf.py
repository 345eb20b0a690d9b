"""Sphinx's settings for `make docs`.

The source folder is the root of the repository. So a relative link means the same in the site as on GitHub.
"""

import sys
from pathlib import Path

import unfold

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "leo-unfold"
release = unfold.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["front_page", "own_kernel", "reference", "unbroken_numbers"]  # in _ext

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "**/.*", "runs", "docs/_build"]
myst_heading_anchors = 6
smartquotes = False  # it would turn the two hyphens of an option into a dash
highlight_language = "text"

nb_execution_mode = "force"  # a cache would not notice a change to the package
nb_execution_timeout = 600  # seconds for one cell
nb_execution_raise_on_error = True
nb_output_stderr = "warn"  # a warning in the tutorial fails the build
nb_merge_streams = True
nb_render_markdown_format = "myst"  # for tables

default_role = "code"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # PyTorch and Lightning document their own methods
autodoc_preserve_defaults = True
autoclass_content = "both"
napoleon_use_ivar = True
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser cannot fetch the summaries from local files
