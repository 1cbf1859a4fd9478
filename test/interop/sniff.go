// Prints the type that Go, and so Bee, gives the content in each argument, which is in hexadecimal.
package main

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"os"
)

func main() {
	for _, argument := range os.Args[1:] {
		content, _ := hex.DecodeString(argument)
		fmt.Println(http.DetectContentType(content))
	}
}
