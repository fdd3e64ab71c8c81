"""Questions a modeller asks, each answered by one public function."""
