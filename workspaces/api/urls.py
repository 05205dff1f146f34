from django.urls import path

from workspaces.api import docs

urlpatterns = [
    path("api/schema", docs.schema, name="schema"),
    path("api/docs", docs.browser, name="docs"),
]
