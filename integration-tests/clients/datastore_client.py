"""Google's Datastore client, through each kind of read and write. Arguments: project, emulator."""

import sys

from google.api_core import exceptions
from google.cloud import datastore
from google.cloud.datastore.query import PropertyFilter

client = datastore.Client(project=sys.argv[1])


def entity(*path, **properties):
    made = datastore.Entity(client.key(*path), exclude_from_indexes=["blob"])
    made.update(properties)
    return made


def show(label, entities):
    found = [e for e in entities if e is not None]
    print(label, [(e.key.flat_path, sorted(e.items()), sorted(e.exclude_from_indexes)) for e in found])


parent = ("Bank", "b")
client.put_multi([entity(*parent, "Account", f"a{n}", balance=n, tags=["x", n], blob=b"\0\xff") for n in range(6)])
missing = []
keys = [client.key(*parent, "Account", name) for name in ("a1", "none", "a2")]
show("lookup", sorted(client.get_multi(keys, missing=missing), key=lambda e: e.key.name))
print([e.key.name for e in missing])

# The Firestore emulator cannot write in a transaction that a read began.
for begin_later in (False, sys.argv[2] == "Datastore"):
    with client.transaction(begin_later=begin_later):
        account = client.get(keys[0])
        account["balance"] += 10
        client.put(account)
        client.delete(keys[2])
    show("after a transaction", [client.get(keys[0]), client.get(keys[2])])
try:
    with client.transaction():
        client.put(entity(*parent, "Account", "never", balance=0))
        raise KeyError
except KeyError:
    print(client.get(client.key(*parent, "Account", "never")))
try:
    with client.transaction(read_only=True):
        show("read-only", [client.get(keys[0])])
except exceptions.GoogleAPICallError as error:
    # The Firestore emulator refuses to commit one.
    print(error.message)

fresh = entity("Note", text="its id is allocated")
client.put(fresh)
print(dict(client.get(fresh.key)), len(client.allocate_ids(client.key("Note"), 3)))


def accounts(**arguments):
    return client.query(kind="Account", ancestor=client.key(*parent), **arguments)


show("query", accounts().fetch())
show("filtered", accounts(filters=[PropertyFilter("balance", "=", 3)]).fetch())
show("keys", accounts(projection=["__key__"]).fetch())
show("projection", accounts(projection=["balance"]).fetch())
show("kindless", client.query(ancestor=client.key(*parent)).fetch())
page = accounts().fetch(limit=2, offset=1)
show("page", page)
show("next page", accounts().fetch(start_cursor=page.next_page_token))
with client.transaction():
    show("query in a transaction", accounts().fetch(limit=2))
if sys.argv[2] == "Firestore":
    print([result.value for group in client.aggregation_query(accounts()).count().fetch() for result in group])
try:
    client.put(entity("Note", "bad", __reserved__=1))
except exceptions.GoogleAPICallError as error:
    print(type(error).__name__)
