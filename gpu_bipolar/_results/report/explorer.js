// Search the nodes and walk the tree. Names are only ever set as text.
(async () => {
  const TOP = "-1";
  const LISTED_MATCHES = 20;
  const LISTED_CHILDREN = 200;
  const section = document.getElementById("explorer");
  const packed = Uint8Array.from(atob(section.dataset.tree), (letter) => letter.charCodeAt(0));
  const unpacked = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
  const data = await new Response(unpacked).json();

  const tree = new Map([[TOP, { id: TOP, children: [], members: [] }]]);
  for (const [id, parent, size] of data.communities) {
    tree.set(id, { id, parent: tree.get(parent), size, children: [], members: [] });
    tree.get(parent).children.push(tree.get(id));
  }
  const pathTo = (community) => (community ? [...pathTo(community.parent), community] : []);
  data.leaves.forEach((leaf, node) => {
    for (const community of pathTo(tree.get(leaf))) community.members.push(data.names[node]);
  });

  const count = (number) => number.toLocaleString("en");
  const element = (tag, ...content) => {
    const made = document.createElement(tag);
    made.append(...content);
    return made;
  };
  const joined = (items, separator) => items.flatMap((item) => [separator, item]).slice(1);
  const names = (members) => joined(members.map((name) => element("bdi", name)), ", ");
  const link = ({ id }) =>
    Object.assign(element("a", id === TOP ? "All" : id), { href: `#community${id}` });
  const trail = (path) => joined(path.map(link), " › ");

  function childrenOf(community) {
    const children = community.children.toSorted((first, second) => second.size - first.size);
    const rows = children.slice(0, LISTED_CHILDREN).map((child) => {
      const cells = [[link(child)], [count(child.size)], [count(child.children.length)]];
      cells.push([...names(child.members.slice(0, 4)), child.size > 4 ? ", …" : ""]);
      return element("tr", ...cells.map((cell) => element("td", ...cell)));
    });
    const titles = ["Community", "Nodes", "Parts", "Members"].map((title) => element("th", title));
    const unlisted = children.length - rows.length;
    return [
      element("table", element("tr", ...titles), ...rows),
      unlisted ? element("p", `${count(unlisted)} smaller ones are not listed.`) : "",
    ];
  }

  function membersOf({ members, size }) {
    const listed = members.slice(0, data.listed);
    const share = listed.length < size ? `${count(listed.length)} of its` : "All";
    return [element("h3", `${share} ${count(size)} members`), element("p", ...names(listed))];
  }

  function show() {
    const chosen = tree.get(location.hash.replace("#community", ""));
    const community = chosen ?? tree.get(TOP);
    document.getElementById("trail").replaceChildren(...trail(pathTo(community)));
    const branch = document.getElementById("branch");
    branch.replaceChildren(
      ...(community.children.length ? childrenOf(community) : []),
      ...(community.parent ? membersOf(community) : []),
    );
    branch.scrollTop = 0;
    if (chosen) section.scrollIntoView();
  }

  const folded = (text) => text.normalize("NFKD").toLowerCase();
  const searched = data.names.map(folded);
  function search() {
    const wanted = folded(document.getElementById("search").value.trim());
    const found = wanted ? [...searched.keys()].filter((at) => searched[at].includes(wanted)) : [];
    found.sort((first, second) => searched[first].length - searched[second].length);
    const items = found.slice(0, LISTED_MATCHES).map((node) => {
      const path = pathTo(tree.get(data.leaves[node])).slice(1);
      return element("li", element("bdi", data.names[node]), " is in ", ...trail(path));
    });
    const more = found.length - items.length;
    if (more) items.push(element("li", `${count(more)} more nodes match.`));
    if (wanted && !found.length) items.push(element("li", "No node on this page matches."));
    document.getElementById("matches").replaceChildren(...items);
  }

  addEventListener("hashchange", show);
  document.getElementById("search").addEventListener("input", search);
  section.hidden = false;
  show();
  search();
})();
