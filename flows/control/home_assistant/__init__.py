"""What a home with Home Assistant installs: the blueprints in this folder, and a bridge if it has a broker already."""
