import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.Arrays;

/** Transactions, prepared statements, batches, generated keys and metadata with JDBC. */
public class JdbcClient {
    static void show(ResultSet rows, int columns) throws SQLException {
        while (rows.next()) {
            for (int column = 1; column <= Math.min(columns, rows.getMetaData().getColumnCount()); column++) {
                System.out.print(rows.getMetaData().getColumnName(column) + "=" + rows.getString(column) + " ");
            }
            System.out.println();
        }
    }

    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection("jdbc:postgresql://" + arguments[0], "postgres", "")) {
            connection.createStatement().execute("CREATE TABLE t (id serial PRIMARY KEY, v text, n bigint)");
            connection.setAutoCommit(false);
            connection.setTransactionIsolation(Connection.TRANSACTION_SERIALIZABLE);
            PreparedStatement insert = connection.prepareStatement("INSERT INTO t (v, n) VALUES (?, ?)", Statement.RETURN_GENERATED_KEYS);
            for (int n = 0; n < 10; n++) {
                insert.setString(1, "v" + n);
                insert.setLong(2, n);
                insert.addBatch();
            }
            System.out.println(Arrays.toString(insert.executeBatch()));
            show(insert.getGeneratedKeys(), 9);
            PreparedStatement update = connection.prepareStatement("UPDATE t SET n = n + 1 WHERE id <= ?");
            PreparedStatement select = connection.prepareStatement("SELECT * FROM t WHERE id = ?");
            // After five uses the driver prepares on the server, and asks for some columns in binary.
            for (int id = 1; id <= 8; id++) {
                update.setInt(1, id);
                select.setInt(1, id);
                System.out.println(update.executeUpdate());
                show(select.executeQuery(), 9);
            }
            var savepoint = connection.setSavepoint();
            connection.createStatement().executeUpdate("DELETE FROM t");
            connection.rollback(savepoint);
            Statement paged = connection.createStatement();
            paged.setFetchSize(3);
            show(paged.executeQuery("SELECT * FROM t ORDER BY id"), 9);
            connection.commit();
            show(connection.getMetaData().getColumns(null, "public", "t", "%"), 17);
            show(connection.getMetaData().getTables(null, null, "%", new String[] {"TABLE"}), 4);
        }
    }
}
