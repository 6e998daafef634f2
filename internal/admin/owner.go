package admin

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
)

// socketOwner returns the user whose TCP socket, on this host, is connected from
// one address to the other. Only Linux says.
func socketOwner(from, to netip.AddrPort) (uid int, ok bool) {
	fromIP, toIP := from.Addr().Unmap(), to.Addr().Unmap()
	if fromIP.Is4() {
		if uid, ok = findSocket("/proc/net/tcp", spell(fromIP.AsSlice(), from), spell(toIP.AsSlice(), to)); ok {
			return uid, true
		}
	}
	from16, to16 := fromIP.As16(), toIP.As16()
	return findSocket("/proc/net/tcp6", spell(from16[:], from), spell(to16[:], to))
}

func spell(ip []byte, at netip.AddrPort) (s string) {
	for ; len(ip) > 0; ip = ip[4:] {
		s += fmt.Sprintf("%08X", binary.NativeEndian.Uint32(ip))
	}
	return s + fmt.Sprintf(":%04X", at.Port())
}

func findSocket(table, from, to string) (uid int, ok bool) {
	// A socket that its owner has closed is listed as root's, so it must still be established.
	const local, remote, state, owner, established = 1, 2, 3, 7, "01"
	f, err := os.Open(table)
	if err != nil {
		return 0, false
	}
	defer f.Close()
	for lines := bufio.NewScanner(f); lines.Scan(); {
		if row := strings.Fields(lines.Text()); len(row) > owner && row[local] == from && row[remote] == to && row[state] == established {
			uid, err = strconv.Atoi(row[owner])
			return uid, err == nil
		}
	}
	return 0, false
}
