"""SQLAlchemy: creating tables, reflecting them, and using what was reflected."""

import sys

import sqlalchemy as sa

engine = sa.create_engine(sys.argv[1].replace("postgres:", "postgresql+psycopg:", 1), isolation_level="SERIALIZABLE")
declared = sa.MetaData()
sa.Table("author", declared, sa.Column("id", sa.Integer, primary_key=True), sa.Column("name", sa.Text, unique=True))
sa.Table(
    "book",
    declared,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("author_id", sa.ForeignKey("author.id"), index=True),
)
declared.create_all(engine)
with engine.begin() as connection:
    connection.execute(sa.text("ALTER TABLE book ADD title text DEFAULT 'untitled'"))

reflected = sa.MetaData()
reflected.reflect(engine)
print(sa.inspect(engine).get_schema_names())
for table in reflected.sorted_tables:
    print(sa.schema.CreateTable(table).compile(engine), table.indexes and sorted(i.name for i in table.indexes))
author, book = reflected.tables["author"], reflected.tables["book"]
with engine.begin() as connection:
    names = [{"name": name} for name in "abc"]
    print(connection.execute(author.insert().returning(author, sort_by_parameter_order=True), names).all())
    connection.execute(book.insert(), [{"author_id": n} for n in (1, 1, 2)])
    with connection.begin_nested():
        print(connection.execute(book.update().where(book.c.id == 1).values(title="t")).rowcount)
    print(connection.execute(sa.select(author, book).outerjoin(book).order_by(author.c.id, book.c.id)).all())
    print(connection.execute(book.delete().where(book.c.id == 3)).rowcount)
