// The tree of one track: all that merged into it, its satellites with their own trees, and their splinters.

export function gatherTree(root) {
  const members = [root];
  for (const branch of members) members.push(...branch.children);
  const heldCount = members.length;
  const hangsFrom = new Map(members.map((branch) => [branch, branch === root ? null : branch.parent]));

  // A branch counts as much as the heaviest that hangs from it, so that folding leaves no loose ends.
  const weight = new Map(members.map((branch) => [branch, branch.peakMass]));
  for (const branch of members.slice(1).reverse()) {
    weight.set(branch.parent, Math.max(weight.get(branch.parent), weight.get(branch)));
  }

  // A splinter that ends in another tree is drawn in this one too, without its own branches.
  for (const splinter of members.flatMap((branch) => branch.splinters)) {
    if (hangsFrom.has(splinter)) continue;
    members.push(splinter);
    hangsFrom.set(splinter, splinter.origin);
    weight.set(splinter, Math.min(splinter.peakMass, weight.get(splinter.origin)));
  }

  members.sort((a, b) => weight.get(b) - weight.get(a)); // stable, so parents stay before their children
  return { root, branches: members, hangsFrom, heldCount, peakMass: weight.get(root) };
}
