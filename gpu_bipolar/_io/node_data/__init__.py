"""The one reader of data about nodes: features, lists of nodes, and tables of labels.

`holders` and `files` bring any input to a table or a matrix. `id_columns` finds its ids, `columns`
tells what each other column holds, and `features` joins the steps.
"""
