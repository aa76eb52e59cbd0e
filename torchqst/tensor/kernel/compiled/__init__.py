"""The compiled layout, for the CPU. It costs what each cut's own bond costs.

The rows are split into *slabs*, which threads take one at a time, and the chain into *blocks* of
sites. Within a slab, a block's distinct strings of effects form a *trie*, with a level for each
site. A node holds the product of its string's matrices, so the leaves are the block's *table*.

    left end        inner blocks          right end
    e₀ → vectors    v ← v·table[leaf]     vectors ← e₀

At the two ends the nodes are vectors, which rows with the same prefix or suffix share. In an inner
block the rows go in the order of their leaves, so that each *run* of one leaf is a matrix product.
"""
