"""HTTP: the socket, the routes and the page."""
