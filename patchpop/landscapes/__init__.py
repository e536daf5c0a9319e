"""This package builds patches and their links from users' tables, from graphs, or in regular shapes."""
