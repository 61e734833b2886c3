import java.io.StringReader;
import java.math.BigDecimal;
import java.sql.*;
import java.time.LocalDate;
import org.postgresql.PGConnection;

/** Run by test_clients.py, with assertions on. */
public class JdbcClient {
    public static void main(String[] arguments) throws Exception {
        try (Connection connection = DriverManager.getConnection(arguments[0])) {
            connection.setAutoCommit(false);
            Statement plain = connection.createStatement();
            plain.execute("CREATE TABLE t (id serial PRIMARY KEY, price numeric(8, 2), day date, note varchar(20))");

            PreparedStatement insert = connection.prepareStatement("INSERT INTO t (price, day, note) VALUES (?, ?, ?)");
            for (int i = 0; i < 300; i++) {
                insert.setBigDecimal(1, BigDecimal.valueOf(i, 1));
                insert.setObject(2, LocalDate.of(2024, 1, 1).plusDays(i));
                insert.setString(3, i % 2 == 0 ? "ü" + i : null);
                insert.addBatch();
            }
            assert insert.executeBatch().length == 300;

            // Later rounds use a named statement and binary results.
            PreparedStatement select = connection.prepareStatement("SELECT price, day, note FROM t WHERE id = ?");
            for (int i = 0; i < 10; i += 2) {
                select.setInt(1, i + 1);
                ResultSet row = select.executeQuery();
                assert row.next() && row.getBigDecimal(1).equals(BigDecimal.valueOf(i * 10, 2));
                assert row.getObject(2, LocalDate.class).getDayOfMonth() == i + 1 && row.getString(3).equals("ü" + i);
                assert row.getMetaData().getPrecision(1) == 8;
            }

            plain.setFetchSize(7);
            ResultSet rows = plain.executeQuery("SELECT id FROM t ORDER BY id");
            int count = 0;
            while (rows.next()) {
                assert rows.getInt(1) == ++count;
            }
            assert count == 300;

            plain.executeUpdate("INSERT INTO t (note) VALUES ('new')", Statement.RETURN_GENERATED_KEYS);
            ResultSet keys = plain.getGeneratedKeys();
            assert keys.next() && keys.getInt("id") == 301 && keys.getMetaData().isAutoIncrement(1);

            Statement editing = connection.createStatement(ResultSet.TYPE_SCROLL_INSENSITIVE, ResultSet.CONCUR_UPDATABLE);
            ResultSet edited = editing.executeQuery("SELECT id, note FROM t WHERE id >= 300 ORDER BY id");
            assert edited.last();
            edited.updateString("note", "edited");
            edited.updateRow();
            assert edited.first();
            edited.deleteRow();

            Savepoint savepoint = connection.setSavepoint();
            plain.setQueryTimeout(1);
            try {
                plain.execute("DELETE FROM t; SELECT pg_sleep(60)");
                assert false;
            } catch (SQLException error) {
                assert error.getSQLState().equals("57014");
            }
            plain.setQueryTimeout(0);
            connection.rollback(savepoint);
            var copier = connection.unwrap(PGConnection.class).getCopyAPI();
            assert copier.copyIn("COPY t (note) FROM STDIN", new StringReader("copied\n")) == 1;
            ResultSet notes = plain.executeQuery("SELECT string_agg(note, ' ' ORDER BY id) FROM t WHERE id >= 300");
            assert notes.next() && notes.getString(1).equals("edited copied");

            connection.rollback();
            try {
                plain.executeQuery("TABLE t");
                assert false;
            } catch (SQLException error) {
                assert error.getSQLState().equals("42P01");
            }
            connection.rollback();

            plain.execute("CREATE DATABASE made_in_a_block");
            connection.commit();
            assert plain.executeQuery("SELECT FROM pg_database WHERE datname = 'made_in_a_block'").next();
        }
        System.out.println("done");
    }
}
