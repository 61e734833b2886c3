import java.sql.*;
import java.util.Set;

/** Prints what the driver finds out about the rich schema. Run by test_clients.py. */
public class JdbcMetadata {
    /** A specific name holds an OID. The others are estimates. */
    static final Set<String> VARYING = Set.of("SPECIFIC_NAME", "CARDINALITY", "PAGES");

    static void print(ResultSet rows, String column, String pattern) throws SQLException {
        while (rows.next()) {
            StringBuilder line = new StringBuilder();
            for (int i = 1; i <= rows.getMetaData().getColumnCount(); i++) {
                String name = rows.getMetaData().getColumnLabel(i).toUpperCase();
                line.append(VARYING.contains(name) ? "" : name + "=" + rows.getString(i) + " ");
            }
            if (column == null || rows.getString(column).matches(pattern)) {
                System.out.println(line);
            }
        }
    }

    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0])) {
            DatabaseMetaData about = connection.getMetaData();
            print(about.getCatalogs(), null, null);
            print(about.getSchemas(), null, null);
            print(about.getTypeInfo(), "TYPE_NAME", "int4|text|numeric|timestamptz|_int4|mood|positive|serial");
            print(about.getUDTs(null, "shop", "address", null), null, null);
            for (String[] table : new String[][] {{"public", "customers"}, {"shop", "orders"}, {"public", "happy"}}) {
                print(about.getTables(null, table[0], "%", null), null, null);
                print(about.getColumns(null, table[0], table[1], "%"), null, null);
                print(about.getPrimaryKeys(null, table[0], table[1]), null, null);
                print(about.getImportedKeys(null, table[0], table[1]), null, null);
                print(about.getExportedKeys(null, table[0], table[1]), null, null);
                print(about.getIndexInfo(null, table[0], table[1], false, true), null, null);
                print(about.getBestRowIdentifier(null, table[0], table[1], 0, true), null, null);
                print(about.getTablePrivileges(null, table[0], table[1]), null, null);
                print(about.getColumnPrivileges(null, table[0], table[1], "%"), null, null);
            }
            print(about.getFunctions(null, null, "%"), "FUNCTION_NAME", "add|spent|split|touch");
            print(about.getFunctionColumns(null, "shop", "%", "%"), null, null);
            print(about.getProcedures(null, "public", "%"), null, null);
            print(about.getProcedureColumns(null, "public", "tidy", "%"), null, null);
            System.out.println(about.getMaxColumnNameLength() + " " + about.getDefaultTransactionIsolation());
        }
    }
}
