"""Finds where the lanes that diverge at a branch reconverge."""

EXIT = -1


def find_post_dominators(successors):
    """Returns each node's immediate post-dominator, by the algorithm of Cooper, Harvey and Kennedy.

    `successors` maps each node to a list of nodes or `EXIT`. Nodes that cannot reach `EXIT` are omitted.
    """
    predecessors = {node: [] for node in [*successors, EXIT]}
    for node, targets in successors.items():
        for target in targets:
            predecessors[target].append(node)

    postorder, visited, stack = {}, {EXIT}, [(EXIT, iter(predecessors[EXIT]))]
    while stack:
        for node in stack[-1][1]:
            if node not in visited:
                visited.add(node)
                stack.append((node, iter(predecessors[node])))
                break
        else:
            postorder[stack.pop()[0]] = len(postorder)

    dominators, has_changed = {EXIT: EXIT}, True
    while has_changed:
        has_changed = False
        for node in list(postorder)[-2::-1]:
            common, *others = (target for target in successors[node] if target in dominators)
            for other in others:
                while common != other:
                    if postorder[common] < postorder[other]:
                        common = dominators[common]
                    else:
                        other = dominators[other]
            has_changed |= dominators.get(node) != common
            dominators[node] = common
    del dominators[EXIT]
    return dominators
