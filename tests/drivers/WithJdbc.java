import java.io.IOException;
import java.io.StringReader;
import java.io.StringWriter;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.Map;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import org.postgresql.PGConnection;
import org.postgresql.copy.CopyManager;

/** The driver exercise of tests/tests/drivers.rs, with JDBC. */
public final class WithJdbc {
    private final Connection db;
    private final PreparedStatement insert;

    private WithJdbc(Connection db) throws SQLException {
        this.db = db;
        this.insert = db.prepareStatement("INSERT INTO items VALUES (?, ?)");
    }

    public static void main(String[] arguments) throws SQLException, IOException {
        Map<String, String> env = System.getenv();
        String url = String.format(
                "jdbc:postgresql://%s:%s/%s", env.get("PGHOST"), env.get("PGPORT"), env.get("PGDATABASE"));
        try (Connection db = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"))) {
            WithJdbc exercise = new WithJdbc(db);
            exercise.prepared();
            exercise.batches();
            exercise.copy();
            exercise.conflict();
        }
    }

    /** The driver moves to a named statement at the fifth use, and to a named portal for a fetch size. */
    private void prepared() throws SQLException {
        for (int id = 1; id <= 10; id++) {
            expect(1, bind(id).executeUpdate());
        }
        db.setAutoCommit(false);
        try (PreparedStatement select = db.prepareStatement("TABLE items ORDER BY id")) {
            select.setFetchSize(3);
            ResultSet rows = select.executeQuery();
            StringBuilder text = new StringBuilder();
            while (rows.next()) {
                text.append(rows.getInt(1)).append('\t').append(rows.getString(2)).append('\n');
            }
            expect(lines(1, 10), text.toString());
        }
        db.setAutoCommit(true);
    }

    private void batches() throws SQLException {
        for (int id = 11; id <= 20; id++) {
            bind(id).addBatch();
        }
        expect(10, IntStream.of(insert.executeBatch()).sum());
        bind(99).addBatch();
        bind(1).addBatch();
        expectFailure("23505", insert::executeBatch);
    }

    private void copy() throws SQLException, IOException {
        CopyManager copier = db.unwrap(PGConnection.class).getCopyAPI();
        expect(10L, copier.copyIn("COPY items FROM STDIN", new StringReader(lines(21, 30))));
        StringWriter text = new StringWriter();
        copier.copyOut("COPY (TABLE items ORDER BY id) TO STDOUT", text);
        expect(lines(1, 30), text.toString());
    }

    private void conflict() throws SQLException {
        String sql = "UPDATE items SET label = ? WHERE id = 1 RETURNING stall()";
        try (PreparedStatement update = db.prepareStatement(sql)) {
            update.setString(1, "loser");
            expectFailure("40001", update::execute);
        }
        expect(1, bind(31).executeUpdate());
    }

    private PreparedStatement bind(int id) throws SQLException {
        insert.setInt(1, id);
        insert.setString(2, label(id));
        return insert;
    }

    private static String label(int id) {
        return "\u00e9" + id;
    }

    private static String lines(int first, int last) {
        return IntStream.rangeClosed(first, last)
                .mapToObj(id -> id + "\t" + label(id) + "\n")
                .collect(Collectors.joining());
    }

    private static void expect(Object expected, Object actual) {
        if (!expected.equals(actual)) {
            throw new AssertionError("expected " + expected + ", got " + actual);
        }
    }

    private interface Action {
        void run() throws SQLException;
    }

    private static void expectFailure(String sqlState, Action action) throws SQLException {
        try {
            action.run();
        } catch (SQLException error) {
            if (sqlState.equals(error.getSQLState())) {
                return;
            }
            throw error;
        }
        throw new AssertionError("expected " + sqlState + ", got success");
    }
}
