"""Django's own migrations, forwards and back, then its ORM and its introspection."""

import sys
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.core.management import call_command
from django.db import transaction
from django.db.models import Count

url = urlsplit(sys.argv[1])
database = {"HOST": url.hostname, "PORT": url.port, "USER": url.username, "NAME": url.path[1:]}
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **database}},
    INSTALLED_APPS=[f"django.contrib.{app}" for app in ("contenttypes", "auth", "sessions", "sites", "flatpages")],
)
django.setup()
call_command("migrate", verbosity=0)
call_command("migrate", "auth", "0003", verbosity=0)
call_command("migrate")

from django.contrib.auth.models import Group, User  # Models need the settings first.

with transaction.atomic():
    users = User.objects.bulk_create(User(username=f"u{n}") for n in range(10))
    group, _ = Group.objects.get_or_create(name="staff")
    group.user_set.add(*users[:3])
    for user in users:
        user.email = f"{user.username}@example.com"
    print(User.objects.bulk_update(users, ["email"]), User.objects.select_for_update().get(username="u1").email)
print(list(Group.objects.annotate(members=Count("user")).values_list("name", "members")))
print(User.objects.update_or_create(username="u2", defaults={"first_name": "Two"}))
print(User.objects.filter(groups=group).delete(), [user.pk for user in User.objects.order_by("pk").iterator(3)])
print([user.username for user in User.objects.raw("SELECT * FROM auth_user ORDER BY id LIMIT 2")])
call_command("inspectdb")
