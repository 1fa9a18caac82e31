"""The stages that build and run a translation system. `train` and experiments both use them.

    links → tables, language model → configuration → tuning → translation

`train` runs `links`, `tables` and `configuration` into Moses' layout. `system` runs the stages into
a `cache`, where systems share what they have in common.
"""
