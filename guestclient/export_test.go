package guestclient

import "github.com/google/go-configfs-tsm/configfs/configfsi"

// On returns c on another kernel than this machine's.
func (c ConfigFS) On(client configfsi.Client) ConfigFS {
	c.client = client
	return c
}
