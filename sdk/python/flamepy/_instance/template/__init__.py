"""The process that instances are forked from: `python -m flamepy._template MODULE`.

It imports MODULE, and never runs a session's code. Each child calls `MODULE.main()`, and one is forked
ahead of need. MODULE may have three hooks: `preload()`, for before the first fork; `preload_when_idle()`,
for the first pause after it; and `rehearse()`, with which a waiting child copies the pages that it will
write to. The template is also its children's supervisor; crates/worker/src/process describes both protocols.
"""
