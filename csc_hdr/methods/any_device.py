"""An exported program that runs wherever its input is.

Tracing writes the CPU into every operation that makes a tensor, and `cuda()` moves no constant.
"""

import torch
from torch.export import ExportedProgram
from torch.export.graph_signature import InputKind
from torch.fx import Node

_ATEN = torch.ops.aten


def follow_the_input(program: ExportedProgram) -> None:
    """Rewrite a program with one input, in place, so that it runs on that input's device."""
    graph = program.graph
    specs = {spec.arg.name: spec.kind for spec in program.graph_signature.input_specs}
    places = graph.find_nodes(op="placeholder")
    (codes,) = (node for node in places if specs[node.name] == InputKind.USER_INPUT)

    def move(node: Node, before: Node) -> None:
        value = node.meta["val"]
        with graph.inserting_before(before):
            like = graph.call_function(
                _ATEN.new_empty.default, (codes, [0]), {"dtype": value.dtype}
            )
            moved = graph.call_function(_ATEN.type_as.default, (node, like))
        like.meta["val"], moved.meta["val"] = value.new_empty(0), value
        node.replace_all_uses_with(moved, lambda user: user is not moved)

    for node in [node for node in graph.nodes if node.op == "call_function"]:
        if node.target is _ATEN._assert_tensor_metadata.default:
            graph.erase_node(node)
        elif node.target is _ATEN.to.device:
            node.target, node.args = _ATEN.to.dtype, (node.args[0], *node.args[2:])
        elif node.kwargs.get("device") is not None:
            takes_tensors = any(torch.is_tensor(n.meta.get("val")) for n in node.all_input_nodes)
            if takes_tensors:
                node.kwargs = {name: v for name, v in node.kwargs.items() if name != "device"}
            else:
                move(node, node.next)
    first = places[-1].next
    for node in places:
        if specs[node.name] == InputKind.CONSTANT_TENSOR:
            move(node, first)
    program.graph_module.recompile()
