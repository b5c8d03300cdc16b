"""Runs one step of a Django site's life through a node: with_django.py STEP PORT."""

import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.db import IntegrityError, connection, transaction

APPS = ["contenttypes", "auth", "sessions", "admin", "sites", "flatpages", "redirects"]
USERS_PER_WRITE = 21


def configure(port: str) -> None:
    settings.configure(
        SECRET_KEY="only for this test",
        SITE_ID=1,
        INSTALLED_APPS=[f"django.contrib.{app}" for app in APPS],
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        DATABASES={
            "default": {
                "ENGINE": "django.db.backends.postgresql",
                "HOST": "127.0.0.1",
                "PORT": port,
                "USER": "postgres",
                "NAME": "app",
            }
        },
    )
    django.setup()


def migrate(_port: str) -> None:
    call_command("migrate", skip_checks=True)


def write(port: str) -> None:
    # Models can be imported only once Django is configured.
    from django.contrib.auth.models import Group, Permission, User
    from django.contrib.sessions.backends.db import SessionStore
    from django.contrib.sites.models import Site

    call_command("migrate", check_unapplied=True, skip_checks=True)
    with transaction.atomic():
        editors, _ = Group.objects.get_or_create(name="editors")
        editors.permissions.set(Permission.objects.filter(codename__endswith="_flatpage"))
        user = User.objects.create_user(f"user{port}", password="word")
        user.groups.add(editors)
        try:
            with transaction.atomic():
                User.objects.create_user(user.username)
        except IntegrityError:
            pass
        else:
            raise AssertionError("a name was taken twice")
    User.objects.bulk_create(User(username=f"{port}-{n}") for n in range(USERS_PER_WRITE - 1))
    # The migration stored site 1 with an explicit id, and then called setval.
    assert Site.objects.create(domain=f"{port}.example.org").pk > 1
    session = SessionStore()
    session["user"] = user.pk
    session.create()


def read(_port: str) -> None:
    from django.contrib.auth.models import User
    from django.contrib.sessions.models import Session

    assert sum(1 for _ in User.objects.iterator(chunk_size=5)) == 2 * USERS_PER_WRITE
    users = [User.objects.get(pk=s.get_decoded()["user"]) for s in Session.objects.all()]
    assert len(users) == 2
    for user in users:
        assert user.check_password("word")
        assert user.has_perm("flatpages.change_flatpage")
    with transaction.atomic():
        User.objects.select_for_update().get(pk=users[0].pk).delete()
    assert User.objects.filter(groups__name="editors").count() == 1


def flush(_port: str) -> None:
    from django.contrib.auth.models import User

    call_command("flush", interactive=False)
    assert not User.objects.exists()


def unmigrate(_port: str) -> None:
    for app in reversed(APPS):
        call_command("migrate", app, "zero", skip_checks=True)
    assert connection.introspection.table_names() == ["django_migrations"]


if __name__ == "__main__":
    step, node_port = sys.argv[1:]
    configure(node_port)
    {f.__name__: f for f in (migrate, write, read, flush, unmigrate)}[step](node_port)
