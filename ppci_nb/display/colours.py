"""From ArviZ's documentation style. They differ in lightness too, for colour-blind readers."""

BLUE, ORANGE, GREY, INK, FAINT = "#107591", "#e8862e", "#8a8f94", "#24292e", "#dfe2e5"
