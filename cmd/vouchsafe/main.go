// Vouchsafe is a security token service for confidential computing.
package main

import (
	"os"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli"
)

func main() {
	os.Exit(cli.Main())
}
