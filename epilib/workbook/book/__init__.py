"""Lessons as a static web site, which needs no kernel and no network.

Start at `building`. `contents` finds the pages, and `rendering` turns each into HTML with Jupyter's
own Markdown. `frames` draws the widgets' pictures in advance, with the help of `in_kernel`.
`website` has Sphinx add the navigation, the search and the `api_reference`.
"""
