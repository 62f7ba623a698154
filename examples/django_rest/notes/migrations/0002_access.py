from django.db import migrations

from notes.access import authz


class Migration(migrations.Migration):
    dependencies = (("notes", "0001_initial"),)

    # Before the model first changes, freeze this SQL in a file, as docs/orms.md shows.
    operations = (migrations.RunSQL(authz.install_script()),)
