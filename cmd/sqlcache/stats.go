package main

import (
	"context"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
)

func newStatsCommand() *cobra.Command {
	var addr string
	var peers survey
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "stats [ADDRESS | --nats URL]",
		Short: "Show what running programs' caches have done",
		Long: `Show what running programs' caches have done since each database was opened.

For one program in full, give ADDRESS, the value of cache_admin in its DSN: the
path of a unix socket, or a loopback host:port.

For a row on every peer, give --nats the value of cache_nats in their DSNs.`,
		Example: `  sqlcache stats /tmp/app.sock
  sqlcache stats --admin 127.0.0.1:7070 --json
  sqlcache stats --nats nats://127.0.0.1:4222
  sqlcache stats --nats tls://bus:4222 --nats-creds app.creds --wait 3s`,
		RunE: func(cmd *cobra.Command, addrs []string) (err error) {
			if cmd.Flags().Changed("admin") {
				addrs = append(addrs, addr)
			}
			var report admin.Report
			write := writeReport
			switch overNATS := cmd.Flags().Changed("nats"); {
			case overNATS && len(addrs) > 0:
				err = usagef("both an address and --nats: give one, and separate several NATS URLs with commas")
			case overNATS:
				report, err = peers.ask(cmd.Context())
				write = writePeers
			case peers != survey{wait: defaultWait}:
				err = usagef("--wait and the --nats- flags are for NATS only: add --nats URL, or leave them out")
			default:
				report, err = askProgram(cmd.Context(), addrs)
			}
			if err != nil {
				return err
			}
			if asJSON {
				write = writeJSON
			}
			return write(cmd.OutOrStdout(), report)
		},
	}
	cmd.Flags().StringVar(&addr, "admin", "", "the program's cache_admin `address`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON instead of a table")
	peers.addFlags(cmd)
	return cmd
}

// natsURL matches by the scheme or, since NATS needs none, by a login before host:port.
var natsURL = regexp.MustCompile(`^(nats|tls|wss?)://|^[^/]*@[^/]*:\d+$`)

func askProgram(ctx context.Context, addrs []string) (admin.Report, error) {
	switch {
	case len(addrs) == 0:
		return admin.Report{}, usagef(`no address: give --nats URL, or put cache_admin=/tmp/app.sock in the program's DSN and run "sqlcache stats /tmp/app.sock"`)
	case len(addrs) > 1:
		return admin.Report{}, usagef("%d addresses: give one, as an argument or with --admin", len(addrs))
	case natsURL.MatchString(addrs[0]):
		return admin.Report{}, usagef("the address looks like a NATS URL: give it with --nats")
	}
	client, err := admin.NewClient(addrs[0], "")
	if err != nil {
		return admin.Report{}, usageError{err}
	}
	return client.Stats(ctx)
}
