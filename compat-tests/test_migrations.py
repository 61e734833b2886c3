"""Real frameworks migrate a database up and down."""

import subprocess
import sys

ALEMBIC_STEPS = [
    (
        """op.create_table("account", sa.Column("id", sa.Integer, sa.Identity(), primary_key=True),
        sa.Column("name", sa.String(50), nullable=False, unique=True, comment="Shown"),
        sa.Column("state", sa.Enum("open", "closed", name="state"), server_default="open"), sa.Column("age", sa.Text))
    op.execute("INSERT INTO account (name, age) VALUES ('Ada', '36')")""",
        """op.drop_table("account")
    sa.Enum(name="state").drop(op.get_bind())""",
    ),
    (
        """op.alter_column("account", "age", type_=sa.Integer, postgresql_using="age::int", new_column_name="years")
    op.add_column("account", sa.Column("boss", sa.Integer, sa.ForeignKey("account.id", ondelete="SET NULL")))
    op.create_index("by_name", "account", [sa.text("lower(name)")], postgresql_where=sa.text("years > 1"))
    op.create_check_constraint("adult", "account", "years >= 18")""",
        """op.drop_constraint("adult", "account")
    op.drop_index("by_name")
    op.drop_column("account", "boss")
    op.alter_column("account", "years", type_=sa.Text, new_column_name="age")""",
    ),
]
TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1"


def run(folder, *arguments):
    result = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_django(hyrax, tmp_path):
    run(tmp_path, "-m", "django", "startproject", "site1", ".")
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": "postgres", "USER": "postgres"}
    with (tmp_path / "site1/settings.py").open("a") as settings:
        print("DATABASES =", {"default": {**database, "HOST": "127.0.0.1", "PORT": hyrax.port}}, file=settings)
    run(tmp_path, "manage.py", "migrate")
    script = "from django.contrib import auth; auth.get_user_model().objects.create_user('ada', password='secret')\n"
    script += "print(auth.authenticate(username='ada', password='secret'))"
    assert run(tmp_path, "manage.py", "shell", "-c", script).split()[-1] == "ada"
    assert "class AuthUserGroups" in run(tmp_path, "manage.py", "inspectdb")
    for app in ("admin", "sessions", "auth", "contenttypes"):
        run(tmp_path, "manage.py", "migrate", app, "zero")
    assert hyrax.connect().must(TABLES).rows == [["django_migrations"]]


def test_alembic(hyrax, tmp_path):
    run(tmp_path, "-m", "alembic", "init", "history")
    settings = tmp_path / "alembic.ini"
    url = hyrax.uri().replace("postgresql", "postgresql+psycopg")
    settings.write_text(settings.read_text().replace("driver://user:pass@localhost/dbname", url))
    for number, (up, down) in enumerate(ALEMBIC_STEPS):
        (tmp_path / f"history/versions/{number}.py").write_text(
            "import sqlalchemy as sa\nfrom alembic import op\n"
            f"revision, down_revision = 'r{number}', {f'r{number - 1}' if number else None!r}\n"
            f"def upgrade():\n    {up}\ndef downgrade():\n    {down}\n"
        )
    connection = hyrax.connect()
    run(tmp_path, "-m", "alembic", "upgrade", "head")
    assert connection.must("SELECT name, state, years + 1, boss FROM account").rows == [["Ada", "open", "37", None]]
    run(tmp_path, "-m", "alembic", "downgrade", "-1")
    assert connection.must("SELECT age || '!' FROM account").rows == [["36!"]]
    run(tmp_path, "-m", "alembic", "downgrade", "base")
    assert connection.must(TABLES).rows == [["alembic_version"]]
