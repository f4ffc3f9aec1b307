"""import-linter holds the layers. This holds the modules inside each layer."""

import graphlib

import grimp


def test_no_modules_import_each_other_in_a_circle():
    # An import for annotations alone never runs: a Term names the Record that calls it.
    graph = grimp.build_graph("jaxsl", cache_dir=None, exclude_type_checking_imports=True)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # A circle raises CycleError.
    assert order.index("jaxsl._core.errors") < order.index("jaxsl.cli._app")
    assert not [module for module in imports if "jaxsl" in imports[module]]
