package install

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
)

// A mysqlObject is one that every install has.
type mysqlObject struct{ kind, name, create string }

func (o mysqlObject) drop() string { return "DROP " + o.kind + " IF EXISTS " + o.name }

func (s *mysqlState) has(o mysqlObject) bool {
	switch o.kind {
	case "TABLE":
		return s.hasTable(o.name)
	case "EVENT":
		return slices.Contains(s.jobs, o.name)
	default:
		return slices.Contains(s.routines, o.name)
	}
}

var mysqlObjects = []mysqlObject{
	// Rows up to pruned may be gone. Those up to horizon were there at horizon_set.
	{"TABLE", "sqlcache_install", `CREATE TABLE sqlcache_install (
	id int PRIMARY KEY, version int NOT NULL, epoch char(36) NOT NULL,
	pruned bigint NOT NULL, horizon bigint NOT NULL, horizon_set datetime NOT NULL, excluded blob NOT NULL
) ENGINE = InnoDB`},

	// Writers only add to it, and it has no other key, so none waits for another.
	{"TABLE", "sqlcache_log", `CREATE TABLE sqlcache_log (
	id bigint AUTO_INCREMENT PRIMARY KEY, table_name varchar(64) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL,
	verb char(1) CHARACTER SET ascii NOT NULL, written datetime(6) NOT NULL, image mediumblob
) ENGINE = InnoDB`},

	// information_schema hides triggers, and foreign keys' rules, from a login that only reads.
	{"PROCEDURE", "sqlcache_coverage", `CREATE PROCEDURE sqlcache_coverage() READS SQL DATA
SELECT 'trigger', CAST(event_object_table AS BINARY), CAST(trigger_name AS BINARY), '', '', '', ''
FROM information_schema.triggers WHERE event_object_schema = DATABASE() AND trigger_name LIKE 'sqlcache%'
UNION ALL
SELECT 'column', CAST(table_name AS BINARY), CAST(constraint_name AS BINARY), CAST(referenced_table_schema AS BINARY),
	CAST(referenced_table_name AS BINARY), CAST(referenced_column_name AS BINARY), ''
FROM information_schema.key_column_usage WHERE table_schema = DATABASE() AND referenced_table_name IS NOT NULL
UNION ALL
SELECT 'rules', CAST(table_name AS BINARY), CAST(constraint_name AS BINARY), '', '', CAST(update_rule AS BINARY), CAST(delete_rule AS BINARY)
FROM information_schema.referential_constraints WHERE constraint_schema = DATABASE()`},

	// It stops short of an open transaction's rows, which a dirty read shows, and
	// keeps the last that it comes to. So it waits for no writer, and locks no gap.
	{"PROCEDURE", "sqlcache_prune", `CREATE PROCEDURE sqlcache_prune(batches int) MODIFIES SQL DATA
BEGIN
	DECLARE turn varchar(64) DEFAULT CONCAT('sqlcache.prune.', LEFT(SHA2(DATABASE(), 256), 32));
	DECLARE ripe, mark, visible, present, newest bigint;
	DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN ROLLBACK; DO RELEASE_LOCK(turn); RESIGNAL; END;
	IF GET_LOCK(turn, 0) THEN
		pruning: WHILE batches > 0 DO
			SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
			START TRANSACTION;
			SELECT MAX(horizon) INTO ripe FROM sqlcache_install WHERE horizon_set < UTC_TIMESTAMP() - INTERVAL 30 SECOND;
			SELECT IFNULL(MAX(id), 0), COUNT(*) INTO mark, visible FROM (SELECT id FROM sqlcache_log WHERE id <= ripe ORDER BY id LIMIT 10000) oldest;
			SELECT IFNULL(MAX(id), 0) INTO newest FROM sqlcache_log;
			COMMIT;
			SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED;
			START TRANSACTION;
			SELECT COUNT(*) INTO present FROM sqlcache_log WHERE id <= mark;
			COMMIT;
			IF ripe IS NULL OR present <> visible OR newest = ripe AND visible < 2 THEN
				LEAVE pruning;
			END IF;
			SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
			START TRANSACTION;
			SET present = visible - 1;
			IF present > 0 THEN
				DELETE FROM sqlcache_log WHERE id < mark ORDER BY id LIMIT present;
			END IF;
			UPDATE sqlcache_install SET pruned = GREATEST(pruned, mark - 1) WHERE id = 1;
			UPDATE sqlcache_install SET horizon = newest, horizon_set = UTC_TIMESTAMP() WHERE id = 1 AND visible < 10000;
			COMMIT;
			SET batches = batches - 1;
		END WHILE;
		DO RELEASE_LOCK(turn);
	END IF;
END`},

	// Readers prune too. This is for when there are none.
	{"EVENT", "sqlcache_prune", `CREATE EVENT sqlcache_prune ON SCHEDULE EVERY 30 SECOND DO CALL sqlcache_prune(1000)`},
}

// comparedTypes are those whose values a cache can use.
var comparedTypes = []string{
	"tinyint", "smallint", "mediumint", "int", "bigint", "decimal", "date", "datetime", "char", "varchar", "tinytext", "text", "enum", "binary", "varbinary",
}

// mysqlTriggerSQL logs an image, which has for each column its name, whether it
// is unchanged, and its old and new values. Names and values are in hex; "-" is
// NULL, and "?" is not known. Once a column is dropped or renamed the image cannot be
// made, and the handler lets the write go on without one.
func mysqlTriggerSQL(table, verb string, columns [][]string) (name, create string) {
	cells := make([]string, len(columns))
	for i, c := range columns {
		before, after := "OLD."+mysqlName(c[1]), "NEW."+mysqlName(c[1])
		value := func(of string, exists bool) string {
			switch {
			case !exists:
				return "'?'"
			case slices.Contains(comparedTypes, c[2]):
				return fmt.Sprintf("IFNULL(HEX(LEFT(CAST(%s AS BINARY), %d)), '-')", of, MySQLValueBytes+1)
			default:
				return "IF(" + of + " IS NULL, '-', '?')"
			}
		}
		same := "0"
		if verb == "UPDATE" { // the first ignores case, and the second a FLOAT's last bits
			same = fmt.Sprintf("%s <=> %s AND CAST(%[1]s AS BINARY) <=> CAST(%[2]s AS BINARY)", before, after)
		}
		cells[i] = fmt.Sprintf("\n\t\t\t'%x', %s, %s, %s", c[1], same, value(before, verb != "INSERT"), value(after, verb != "DELETE"))
	}
	letter := strings.ToLower(verb[:1])
	body := fmt.Sprintf(`AFTER %s ON %s FOR EACH ROW
BEGIN
	DECLARE cells mediumblob;
	BEGIN
		DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING SET cells = NULL;
		SET cells = CONCAT_WS(',',%s);
	END;
	INSERT INTO sqlcache_log (table_name, verb, written, image) VALUES (_utf8mb4 X'%x', '%s', UTC_TIMESTAMP(6), cells);
END`, verb, mysqlName(table), strings.Join(cells, ","), table, letter)
	name = fmt.Sprintf("%s%.4x", MySQLTriggerPrefix(table, letter), sha256.Sum256([]byte(body)))
	return name, "CREATE TRIGGER " + name + " " + body
}
