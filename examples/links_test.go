package examples_test

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestAProgramLinksOnlyTheDatabaseItImports(t *testing.T) {
	const (
		pq           = "github.com/lib/pq"
		pgx          = "github.com/jackc/pgx/v5/stdlib"
		replication  = "github.com/jackc/"
		pgParser     = "github.com/sqlc-dev/oliphant"
		sqlite       = "modernc.org/"
		sqliteParser = "github.com/sqlc-dev/meyer"
		mysql        = "github.com/go-sql-driver/mysql"
		mysqlParser  = "github.com/xwb1989/sqlparser"
		natsServer   = "github.com/nats-io/nats-server"
		cobra        = "github.com/spf13/"
	)
	for driver, own := range map[string][]string{
		"postgres": {pq, replication, pgParser},
		"pgx":      {pgx, replication, pgParser},
		"sqlite":   {sqlite, sqliteParser},
		"mysql":    {mysql, mysqlParser},
	} {
		t.Run(driver, func(t *testing.T) {
			dir := otherModule(t, fmt.Sprintf("package main\nimport _ %q\nfunc main() {}\n", module+"/driver/"+driver))
			linked := strings.Fields(goCommand(t, dir, "list", "-deps", "."))
			for _, prefix := range []string{pq, pgx, replication, pgParser, sqlite, sqliteParser, mysql, mysqlParser, natsServer, cobra, "testing"} {
				got := slices.ContainsFunc(linked, func(pkg string) bool { return strings.HasPrefix(pkg, prefix) })
				if want := slices.Contains(own, prefix); got != want {
					t.Errorf("links %s: got %t, want %t", prefix, got, want)
				}
			}
		})
	}
}

func TestOnlyItsOwnPackageLinksAMetricsSystemTheTerminalUIOrThePlots(t *testing.T) {
	owners := map[string]string{
		"github.com/prometheus/":    "/sqlcache/sqlcacheprom",
		"go.opentelemetry.io/":      "/sqlcache/sqlcacheotel",
		"github.com/charmbracelet/": "/cmd/sqlcache",
		"charm.land/":               "/cmd/sqlcache",
		"gonum.org/":                "/cmd/sqlcache",
	}
	list := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, module+"/...")
	for line := range strings.Lines(output(t, list)) {
		pkg, linked, _ := strings.Cut(line, " ")
		for prefix, owner := range owners {
			if strings.Contains(" "+linked, " "+prefix) && pkg != module+owner && !strings.Contains(pkg, "/internal/") {
				t.Errorf("%s links %s", pkg, prefix)
			}
		}
	}
}

// This also covers drivers that the test above does not name.
func TestOnlyTheCommandLinksTheNATSServer(t *testing.T) {
	const format = `{{range .Deps}}{{if eq . "github.com/nats-io/nats-server/v2/server"}}{{$.ImportPath}}{{end}}{{end}}`
	list := exec.CommandContext(t.Context(), "go", "list", "-f", format, module+"/...")
	// What is internal is linked only through a package that is not.
	got := slices.DeleteFunc(strings.Fields(output(t, list)), func(pkg string) bool { return strings.Contains(pkg, "/internal/") })
	if want := []string{module + "/cmd/sqlcache"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
