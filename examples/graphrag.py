"""Turn GraphRAG's relationships.parquet into its table of communities.

Give the path of the relationships, and then the path to write. The relationships name entities by
their titles, so the table has `entity_titles`; GraphRAG's entities.parquet maps those to its ids.
"""

import sys

import pandas as pd

import gpu_bipolar as gb

relationships = pd.read_parquet(sys.argv[1], columns=["id", "source", "target", "weight"])
part = gb.cluster(relationships[["source", "target", "weight"]], method="leiden", leaf_size=10)
tree = part.tree().to_pandas().fillna({"parent": -1}).astype({"parent": int})

communities = tree.groupby("community").agg(
    level=("level", "first"),
    parent=("parent", "first"),
    entity_titles=("node", list),
    size=("node", "size"),
)
children = communities.reset_index().groupby("parent")["community"].agg(list)
communities["children"] = [children.get(community, []) for community in communities.index]

# A relationship belongs to each community that has both of its ends.
members = tree[["node", "community"]]
inside = relationships.merge(members.rename(columns={"node": "source"}))
inside = inside.merge(members.rename(columns={"node": "target"}))
listed = inside.groupby("community")["id"].agg(list)
communities["relationship_ids"] = [listed.get(community, []) for community in communities.index]

communities["title"] = [f"Community {community}" for community in communities.index]
communities.reset_index().to_parquet(sys.argv[2])
print(f"{len(communities):,} communities on {communities['level'].nunique()} levels")
