"""The dashboard: a live web page over a store, and its JSON API. It never imports Beam."""
